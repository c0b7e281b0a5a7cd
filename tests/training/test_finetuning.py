import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import neuron_monai as nm
from neuron_monai import Tree
from neuron_monai.inference.bundles import load_network, read_config
from neuron_monai.pipeline.models import load_mapper
from neuron_monai.proofreading.saving import Target, write_corrections
from neuron_monai.tracing.default.scorer import IN_BUNDLE, load_scorer
from neuron_monai.tracing.default.tracer import trace_evidence
from neuron_monai.training.choice.scores import beats, left_out_f1
from neuron_monai.training.data.annotation import ALL_LEFT_OUT, Annotation, Cut
from neuron_monai.training.data.crops import Crops
from neuron_monai.training.data.folders import find_pairs
from neuron_monai.training.data.gold import healed
from neuron_monai.training.data.lessons import load_lessons, split_lessons
from neuron_monai.training.finetune import finetune
from neuron_monai.training.methods.scorer.refitting import Case, refit_scorer

pytestmark = pytest.mark.filterwarnings("ignore:parsing config_file")

Z, Y, X = np.mgrid[:16, :64, :96]


def line(y, start=4, stop=91):
    return Tree.build([[start, y, 8], [stop, y, 8]], [-1, 0], radius=1.5)


def fibres(seed=0, **brightness):
    """A noisy stack with a fibre along x at each `y12=brightness`."""
    light = sum(
        level * np.exp(-((Z - 8) ** 2 + (Y - int(y[1:])) ** 2) / 4) * (X > 3) * (X < 92)
        for y, level in brightness.items()
    )
    return np.random.default_rng(seed).poisson(30 + light).astype(np.uint16)


def hollow(y):
    """A wide tube of which only the two walls are stained."""
    walls = {f"y{y - 5}": 80, f"y{y + 5}": 80}
    return {"image": fibres(y, **walls), "label": replace(line(y), radius=np.full(2, 5.0))}


@pytest.fixture(scope="module")
def model(tmp_path_factory, bundles):
    """The default model, with small crops."""
    root = shutil.copytree(bundles / "default", tmp_path_factory.mktemp("bundles") / "small")
    config = read_config(root, "train") | {"crop_shape": [16, 32, 32], "simulated_share": 0}
    config["validate"]["evaluator"]["samples"] = 2
    (root / "configs" / "train.json").write_text(json.dumps(config))
    return root


def test_two_traced_stacks_teach_hollow_tubes_and_leave_batch_norm_alone(model, tmp_path):
    news, tuned, unseen = [], tmp_path / "tuned", hollow(31)
    options = {"model": model, "epochs": 1, "steps_per_epoch": 60, "on_news": news.append}
    result = finetune([hollow(20), hollow(43)], tuned, learning_rate=0.02, **options)
    gold = Annotation(healed(unseen["label"]), cut=ALL_LEFT_OUT)
    before, after = (left_out_f1(nm.trace(unseen["image"], model=m), gold) for m in (model, tuned))
    assert after > before + 0.5
    assert result["improved"]
    assert f"{result['tree_f1_before']:.3f} before, {result['tree_f1_after']:.3f} after" in news[-1]
    old, new = (load_network(root).state_dict() for root in (model, tuned))
    assert all(
        torch.equal(old[key], new[key]) == ("running" in key or "tracked" in key) for key in old
    )


def test_training_that_does_harm_leaves_the_starting_model_and_says_so(cli, model, tmp_path):
    nm.write_stack(tmp_path / "data" / "cell.tif", fibres(y20=80))
    nm.write_swc(line(20), tmp_path / "data" / "cell.swc")
    flags = ["--model", model, "--epochs=1", "--steps-per-epoch=2", "--learning-rate=0.2"]
    result = cli("train", tmp_path / "data", "-o", tmp_path / "tuned", *flags)
    assert "Nothing clearly beat the starting model" in result.stdout
    old, new = (load_network(root).state_dict() for root in (model, tmp_path / "tuned"))
    assert all(torch.equal(old[key], new[key]) for key in old)
    assert (tmp_path / "tuned" / IN_BUNDLE).read_bytes() == (model / IN_BUNDLE).read_bytes()


@pytest.mark.parametrize(("complete", "taught"), [(False, [1, 1, 0]), (True, [1, 0, 0])])
def test_an_untraced_fibre_is_background_only_if_deleted_or_if_the_labels_are_complete(
    tmp_path, complete, taught
):
    nm.write_stack(tmp_path / "cell.tif", fibres(y12=80, y32=80, y52=80))
    write_corrections(line(12), [line(52)], Target(), tmp_path / "cell.swc")
    (lesson,) = load_lessons(find_pairs(tmp_path), load_mapper("default"), complete)
    centreline = lesson.targets[1, 8, [12, 32, 52], 20:76].mean(1) / 255
    assert np.rint(centreline).tolist() == taught


def test_a_model_that_misses_the_labels_is_not_asked_about_the_rest():
    item = hollow(20)
    item["image"] += fibres(y50=80)
    (lesson,) = load_lessons([item], load_mapper("default"), complete=False)
    assert len(lesson.evidence.crest["zyx"][lesson.evidence.crest["zyx"][:, 1] == 50]) > 50
    assert lesson.annotation.complete and not lesson.targets[:, :, 50].any()


def test_no_training_crop_shows_the_part_that_is_left_out():
    item = {"image": fibres(y20=80), "label": line(20)}
    (lesson,) = load_lessons([item], load_mapper("default"), complete=False)
    assert lesson.annotation.cut == Cut(0, 70)
    lesson.image[:, :, 70:] = 100
    for name, shown in (("train", False), ("validate", True)):
        crops = Crops(split_lessons([lesson])[name], shape=(16, 32, 32), simulated_share=0)
        assert {bool(crops[index]["image"].max() > 50) for index in range(20)} == {shown}


def test_of_ten_stacks_two_are_left_out_whole():
    items = [
        {
            "image": fibres(y20=80)[4:12, :40, :48],
            "label": Tree.build([[4, 20, 4], [44, 20, 4]], [-1, 0]),
        }
    ] * 10
    lessons = load_lessons(items, load_mapper("default"), complete=True)
    assert [lesson.annotation.cut for lesson in lessons] == ([Cut()] * 4 + [ALL_LEFT_OUT]) * 2
    assert [len(split_lessons(lessons)[name]) for name in ("train", "validate")] == [8, 2]


@pytest.mark.parametrize(("complete", "kept"), [(False, [16, 44]), (True, [16])])
def test_the_scorer_learns_that_a_lab_wants_only_the_bright_cell_if_it_says_so(complete, kept):
    items = [{"image": fibres(seed, y16=300, y44=40), "label": line(16)} for seed in range(5)]
    mapper = load_mapper("default")
    *lessons, unseen = load_lessons(items, mapper, complete, leave_out=False)
    cases = [Case(each.evidence, each.imaging, each.annotation) for each in lessons]

    def traced(scorer):
        tree = trace_evidence(unseen.evidence, unseen.imaging, scorer=scorer)
        return sorted(round(float(np.median(part.xyz[:, 1]))) for part in tree.split())

    assert traced(mapper.key.scorer) == [16, 44]
    assert traced(refit_scorer(mapper.key.scorer, cases)) == kept


def test_the_scorer_learns_nothing_from_what_is_left_out():
    item = {"image": fibres(y16=300, y44=40), "label": line(16)}
    (lesson,), start = load_lessons([item], load_mapper("default"), True), load_scorer()
    case = Case(lesson.evidence, lesson.imaging, replace(lesson.annotation, cut=ALL_LEFT_OUT))
    refitted = refit_scorer(start, [case])
    assert all(np.array_equal(refitted.arrays[key], start.arrays[key]) for key in start.arrays)


def test_segments_that_touch_are_one_neuron_and_others_stay_apart():
    whole = healed(Tree.concatenate([line(10, 0, 40), line(10, 80, 41), line(30)]))
    assert sorted(part.length for part in whole.split()) == pytest.approx([80, 87])


def test_a_break_costs_and_another_cell_costs_only_where_it_is_known_to_be_wrong():
    gold = Annotation(healed(line(10, 0, 100)), cut=ALL_LEFT_OUT)
    broken = Tree.concatenate([line(10, 0, 46), line(10, 60, 100)])
    assert left_out_f1(broken, gold) == pytest.approx(2 / 3, abs=0.01)
    assert left_out_f1(broken, replace(gold, cut=Cut(0, 75))) == 0
    both = Tree.concatenate([line(10, 0, 100), line(40, 0, 100)])
    assert left_out_f1(both, gold) == pytest.approx(1)
    for known in ({"complete": True}, {"deleted": healed(line(40, 0, 100))}):
        assert left_out_f1(both, replace(gold, **known)) == pytest.approx(2 / 3)
    assert left_out_f1(both, replace(gold, gold=healed(both))) == pytest.approx(1)


def test_a_gain_must_be_large_and_in_more_than_one_stack():
    start = [0.7, 0.7, 0.7, 0.7]
    assert beats([0.75, 0.74, 0.72, 0.7], start)
    assert not beats([0.705] * 4, start)
    assert not beats([0.95, 0.7, 0.7, 0.7], start)
