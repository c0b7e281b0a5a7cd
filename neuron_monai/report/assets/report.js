// Draws the report. Positions are voxels; `view.scale` is x-voxels for each pixel of the screen.
(async () => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const { size, ratios, colours } = data;
  const PLANES = Object.keys(data.images);
  const LAYERS = Object.keys(data.lines);
  const PLACE_WIDTH = 70; // voxels shown round a place
  const MOST_PROFILES = 12;
  const CONFIG = { displayModeBar: false, scrollZoom: true, doubleClick: false, showTips: false };
  const LOOK = {
    showlegend: false,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: "#a0a6b0", size: 11 },
  };
  const extent = (axis) => size[axis] * ratios[axis];
  const pixels = (plane) => [byId(plane).clientWidth, byId(plane).clientHeight];
  const plots = () => [...PLANES, "solid"].map(byId).filter(Boolean);
  const trees = treeView(data);
  const view = { centre: {}, scale: 1, whole: true, place: null };

  // One plot's traces: the layers of cable, the roots, and a ring for the chosen place.
  function traces(axes) {
    const solid = axes.length === 3;
    const at = (points) => ({
      type: solid ? "scatter3d" : "scatter",
      ...Object.fromEntries([...axes].map((axis, i) => ["xyz"[i], points[axis]])),
      text: points.x.map((x, i) => (x === null ? "" : `${x}, ${points.y[i]}, ${points.z[i]}`)),
      hoverinfo: "text",
    });
    const ring = (points, color, width) => ({
      ...at(points),
      mode: "markers",
      marker: { symbol: "circle-open", color, size: solid ? width / 3 : width, line: { width: 1.5 } },
    });
    const cable = (points, color, width, dash = "solid") => ({
      ...at(points),
      mode: "lines",
      line: { color, width: width * (solid ? 2 : 1), dash },
    });
    const quiet = (trace) => ({ ...trace, hoverinfo: "skip" });
    const found = [];
    if (byId("show-trace").checked) {
      const [lines, roots, numbers] = [trees.cable(), trees.marks(data.roots), trees.marks(data.numbers)];
      // A dark edge keeps the trace visible on saturated fibres.
      if (!solid) found.push(...lines.map((line) => quiet(cable(line, "rgba(0,0,0,0.65)", 3))));
      found.push(...lines.map((line) => cable(line, line.colour, 1.3)));
      found.push({ ...ring(roots, roots.colour, 9), text: roots.number.map((number) => `tree ${number}`) });
      if (axes === "xy" && data.roots.x.length > 1) {
        const marker = { color: "#000", size: 19, opacity: 0.85, line: { color: numbers.colour, width: 1 } };
        const textfont = { color: numbers.colour, size: 12 };
        found.push(quiet({ ...at(numbers), mode: "markers+text", text: numbers.number, marker, textfont }));
      }
    }
    for (const layer of LAYERS.filter((name) => name !== "trace" && byId(`show-${name}`).checked)) {
      found.push(cable(data.lines[layer], colours[layer], 2.4));
    }
    const { x, y, z, link } = view.place ?? {};
    if (view.place) found.push(quiet(ring({ x: [x], y: [y], z: [z] }, "#fff", 44)));
    if (link) {
      const ends = { x: [link[0], link[3]], y: [link[1], link[4]], z: [link[2], link[5]] };
      if (!solid) found.push(quiet(cable(ends, "#000", 3.5)));
      found.push(quiet(cable(ends, "#fff", 1.5, "dot")));
    }
    // Without a trace of its kind, Plotly would drop the plot's axes.
    return [quiet(cable({ x: [null], y: [null], z: [null] }, "#000", 1)), ...found];
  }

  async function decode(source) {
    const image = new Image();
    image.src = source;
    await image.decode();
    const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    const context = canvas.getContext("2d");
    context.drawImage(image, 0, 0);
    return { canvas, context, levels: context.getImageData(0, 0, image.width, image.height).data };
  }

  function backdrop(plane) {
    const { canvas, context, levels } = projections[plane];
    const black = Number(byId("black").value);
    const gain = 255 / Math.max(Number(byId("white").value) - black, 1);
    const shown = levels.map((level, i) => (i % 4 === 3 ? 255 : (level - black) * gain));
    context.putImageData(new ImageData(shown, canvas.width), 0, 0);
    return {
      source: canvas.toDataURL(),
      xref: "x", yref: "y", x: -0.5, y: -0.5,
      sizex: canvas.width * data.factors[plane[0]],
      sizey: canvas.height * data.factors[plane[1]],
      sizing: "stretch",
      layer: "below",
    };
  }

  function ranges(plane) {
    return pixels(plane).map((count, i) => {
      const middle = view.centre[plane[i]];
      const half = (count * view.scale) / ratios[plane[i]] / 2;
      return i ? [middle + half, middle - half] : [middle - half, middle + half];
    });
  }

  function drawScaleBar() {
    const perPixel = view.scale * data.step;
    const most = Math.min(byId("scale").clientWidth * 0.8, 160) * perPixel;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = Number(([5, 2, 1].find((m) => m * power <= most) * power).toPrecision(1));
    byId("scale").firstChild.textContent = `${length} ${data.unit}`;
    byId("scale").lastChild.style.width = `${length / perPixel}px`;
  }

  function show() {
    if (view.whole) {
      for (const axis of "xyz") view.centre[axis] = (size[axis] - 1) / 2;
      view.scale = Math.max(...PLANES.flatMap((p) => pixels(p).map((n, i) => extent(p[i]) / n)));
    }
    drawScaleBar();
    for (const plane of PLANES) {
      const [[width, height], [across, down]] = [pixels(plane), ranges(plane)];
      Plotly.relayout(plane, { width, height, "xaxis.range": across, "yaxis.range": down });
    }
  }

  function look(centre, scale) {
    Object.assign(view, { centre: { ...view.centre, ...centre }, scale, whole: false });
    show();
  }

  // Plotly names the ends of a range one by one only when the reader has moved it.
  function follow(plane, change) {
    if (!("xaxis.range[0]" in change || "yaxis.range[0]" in change)) return;
    const { xaxis, yaxis } = byId(plane).layout;
    const middle = ({ range }) => (range[0] + range[1]) / 2;
    const scale = ((xaxis.range[1] - xaxis.range[0]) * ratios[plane[0]]) / pixels(plane)[0];
    look({ [plane[0]]: middle(xaxis), [plane[1]]: middle(yaxis) }, scale);
  }

  function redraw() {
    for (const plot of plots()) Plotly.react(plot, traces(plot.id === "solid" ? "xyz" : plot.id), plot.layout);
    document.body.classList.toggle("bare", !byId("show-trace").checked);
    drawSholl();
  }

  function visit(button, i) {
    document.querySelector("[aria-current]")?.removeAttribute("aria-current");
    button.setAttribute("aria-current", "true");
    document.querySelectorAll(".slices").forEach((strip, j) => (strip.hidden = i !== j));
    const place = (view.place = data.places[i]);
    redraw();
    const across = place.link ? Math.hypot(place.link[3] - place.link[0], place.link[4] - place.link[1]) : 0;
    look(place, Math.max(PLACE_WIDTH, 1.3 * across) / Math.min(...pixels("xy")));
  }

  function drawSolid() {
    const longest = Math.max(...[..."xyz"].map(extent));
    const axis = (name, reversed) => ({
      title: { text: name },
      range: reversed ? [size[name], -1] : [-1, size[name]],
      showticklabels: false, showspikes: false, zeroline: false, gridcolor: "#3a404b",
    });
    const scene = {
      // With y down and z away, the view from above matches the xy projection and is no mirror image.
      xaxis: axis("x"), yaxis: axis("y", true), zaxis: axis("z", true),
      aspectmode: "manual",
      aspectratio: Object.fromEntries([..."xyz"].map((name) => [name, extent(name) / longest])),
      camera: { eye: { x: 0.3, y: -0.9, z: 1.25 } },
      bgcolor: "#000",
      uirevision: "kept",
    };
    return Plotly.newPlot("solid", traces("xyz"), { ...LOOK, scene }, { ...CONFIG, responsive: true });
  }

  function drawSholl() {
    const axis = (text) => ({ title: { text, standoff: 4 }, rangemode: "tozero", fixedrange: true, gridcolor: "#33373f" });
    const layout = {
      ...LOOK,
      margin: { l: 42, r: 6, t: 4, b: 34 },
      xaxis: axis(`radius (${data.unit})`),
      yaxis: axis("crossings"),
    };
    const curves = data.sholl
      .filter(([number]) => trees.shown(number))
      .slice(0, MOST_PROFILES)
      .map(([number, x, y]) => ({ x, y, name: `tree ${number}`, mode: "lines", line: { color: trees.colour(number), width: 1.5 } }));
    return Plotly.react("sholl", curves.reverse(), layout, { ...CONFIG, responsive: true });
  }

  // The side views get room in proportion to the depth, and never too little to zoom in.
  const share = (axis) => Math.min(Math.max(extent("z") / extent(axis), 0.25), 1);
  if (PLANES.length > 1) byId("projections").style.gridTemplate = `4fr ${4 * share("y")}fr / 4fr ${4 * share("x")}fr`;
  const projections = {};
  for (const plane of PLANES) {
    projections[plane] = await decode(data.images[plane]);
    const layout = {
      ...structuredClone(LOOK),
      dragmode: "pan",
      xaxis: { visible: false },
      yaxis: { visible: false },
      images: [backdrop(plane)],
    };
    await Plotly.newPlot(plane, traces(plane), layout, CONFIG);
    byId(plane).on("plotly_relayout", (change) => follow(plane, change));
  }
  show();
  await drawSholl();
  if (byId("solid")) await drawSolid();

  for (const layer of LAYERS) byId(`show-${layer}`).onchange = redraw;
  trees.onChange(redraw);
  byId("black").oninput = byId("white").oninput = () =>
    PLANES.forEach((plane) => Plotly.relayout(plane, { "images[0].source": backdrop(plane).source }));
  byId("zoom-in").onclick = () => look({}, view.scale / 1.5);
  byId("zoom-out").onclick = () => look({}, view.scale * 1.5);
  byId("zoom-all").onclick = () => {
    view.whole = true;
    show();
  };
  document.querySelectorAll("#places button").forEach((button, i) => {
    button.onclick = () => visit(button, i);
  });
  new ResizeObserver(show).observe(byId("projections"));
  document.body.dataset.ready = "true";
})();
