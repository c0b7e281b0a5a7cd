// Draws the report. Positions are voxels; `view.scale` is x-voxels for each pixel of the screen.
(async () => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const { size, ratios, colours } = data;
  const PLANES = ["xy", "xz", "zy"];
  const LAYERS = Object.keys(data.lines);
  const PLACE_WIDTH = 70; // voxels shown round a place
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
  const plots = () => [...PLANES, "solid"].map(byId);
  const named = (plot, name) => plot.data.flatMap((trace, i) => (trace.name === name ? [i] : []));
  const view = { centre: {}, scale: 1, whole: true };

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
    const cable = (layer) => ({
      ...at(data.lines[layer]),
      name: layer,
      mode: "lines",
      line: { color: colours[layer], width: (layer === "trace" ? 1.3 : 2.4) * (solid ? 2 : 1) },
    });
    // A dark edge keeps the trace visible on saturated fibres.
    const edge = { ...cable("trace"), line: { color: "rgba(0,0,0,0.65)", width: 3 }, hoverinfo: "skip" };
    return [
      ...(solid ? [] : [edge]),
      ...LAYERS.map(cable),
      { ...ring(data.roots, colours.trace, 9), name: "trace" },
      { ...ring({ x: [], y: [], z: [] }, "#fff", 44), name: "place", hoverinfo: "skip" },
    ];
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

  function visit(button, place) {
    document.querySelector("[aria-current]")?.removeAttribute("aria-current");
    button.setAttribute("aria-current", "true");
    for (const plot of plots()) {
      const axes = plot.id === "solid" ? "xyz" : plot.id;
      const where = Object.fromEntries([...axes].map((axis, i) => ["xyz"[i], [[place[axis]]]]));
      Plotly.restyle(plot, where, named(plot, "place"));
    }
    look(place, PLACE_WIDTH / Math.min(...pixels("xy")));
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
    };
    return Plotly.newPlot("solid", traces("xyz"), { ...LOOK, scene }, { ...CONFIG, responsive: true });
  }

  function drawSholl() {
    const [x, y] = data.sholl;
    const axis = (text) => ({ title: { text, standoff: 4 }, rangemode: "tozero", fixedrange: true, gridcolor: "#33373f" });
    const layout = {
      ...LOOK,
      margin: { l: 42, r: 6, t: 4, b: 34 },
      xaxis: axis(`radius (${data.unit})`),
      yaxis: axis("crossings"),
    };
    const curve = { x, y, mode: "lines", fill: "tozeroy", line: { color: "#e8eaed", width: 1.5 }, fillcolor: "#3a404b" };
    return Plotly.newPlot("sholl", [curve], layout, { ...CONFIG, responsive: true });
  }

  // The side views get room in proportion to the depth, and never too little to zoom in.
  const share = (axis) => Math.min(Math.max(extent("z") / extent(axis), 0.25), 1);
  byId("projections").style.gridTemplate = `4fr ${4 * share("y")}fr / 4fr ${4 * share("x")}fr`;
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
  await drawSolid();

  for (const layer of LAYERS) {
    byId(`show-${layer}`).onchange = ({ target }) =>
      plots().forEach((plot) => Plotly.restyle(plot, { visible: target.checked }, named(plot, layer)));
  }
  byId("black").oninput = byId("white").oninput = () =>
    PLANES.forEach((plane) => Plotly.relayout(plane, { "images[0].source": backdrop(plane).source }));
  byId("zoom-in").onclick = () => look({}, view.scale / 1.5);
  byId("zoom-out").onclick = () => look({}, view.scale * 1.5);
  byId("zoom-all").onclick = () => {
    view.whole = true;
    show();
  };
  document.querySelectorAll("#places button").forEach((button, i) => {
    button.onclick = () => visit(button, data.places[i]);
  });
  new ResizeObserver(show).observe(byId("projections"));
  document.body.dataset.ready = "true";
})();
