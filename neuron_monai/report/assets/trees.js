// Which trees are shown and in which colours, as the boxes and the menu have it.
function treeView(data) {
  "use strict";
  const boxes = [...document.querySelectorAll("[data-tree]")];
  const byNumber = Object.fromEntries(boxes.map((box) => [box.dataset.tree, box]));
  const mode = () => document.getElementById("colour-by").value;
  const shown = (number) => (byNumber[number] ?? byNumber.rest).checked;
  const palette = () => data.palettes[mode()] ?? [data.colours.trace];
  const empty = () => ({ x: [], y: [], z: [] });
  const add = (line, points, i) => [..."xyz"].forEach((axis) => line[axis].push(points[axis][i] ?? null));

  // One set of lines for each colour: a plot with a trace for each tree would be slow.
  function cable() {
    const points = data.lines.trace;
    const lines = palette().map((colour) => ({ ...empty(), colour, last: -1 }));
    points.x.forEach((x, i) => {
      if (x === null || (points.x[i - 1] ?? null) === null || !shown(points.number[i])) return;
      const line = lines[points[mode()]?.[i] ?? 0];
      if (line.last !== i - 1) [-1, i - 1].forEach((row) => add(line, points, row));
      add(line, points, (line.last = i));
    });
    return lines.filter((line) => line.x.length).reverse();
  }

  // The roots, or the places of the numbers, of the trees that are shown.
  function marks(points) {
    const kept = { ...empty(), number: [], colour: [] };
    points.number.forEach((number, i) => {
      if (!shown(number)) return;
      add(kept, points, i);
      kept.number.push(String(number));
      kept.colour.push({ tree: palette()[points.tree[i]], confidence: "#fff" }[mode()] ?? palette()[0]);
    });
    return kept;
  }

  function onChange(redraw) {
    const all = document.getElementById("all-trees");
    const change = () => {
      if (all) {
        all.checked = boxes.every((box) => box.checked);
        all.indeterminate = !all.checked && boxes.some((box) => box.checked);
      }
      document.getElementById("key").hidden = mode() !== "confidence";
      redraw();
    };
    for (const control of [...boxes, document.getElementById("colour-by")]) control.onchange = change;
    all?.addEventListener("change", () => {
      boxes.forEach((box) => (box.checked = all.checked));
      change();
    });
  }

  const colour = (number) => byNumber[number].nextElementSibling.style.backgroundColor;
  return { cable, marks, shown, colour, onChange };
}
