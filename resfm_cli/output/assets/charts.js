// The match matrix, the errors, fine-tuning, and where the time went.

function chart(id, title, about, trace, xaxis, yaxis) {
  const plot = element("div", { id, className: "plot" });
  card(find("#charts"), title, about, plot);
  const axis = { gridcolor: themed("line"), zeroline: false, automargin: true, fixedrange: true };
  const layout = {
    xaxis: { ...axis, showgrid: false, ...xaxis }, yaxis: { ...axis, ...yaxis },
    margin: { l: 8, r: 8, t: 8, b: 8, pad: 4 }, bargap: 0.15, paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, color: themed("soft"), size: 12 },
  };
  // Drawn once all cards have their places.
  return () => Plotly.newPlot(plot, [trace], layout, { displayModeBar: false, responsive: true });
}

function matrixChart({ names, step, cells }) {
  const matches = unpack(cells, Uint16Array);
  const labels = names.map((name) => plotlyText(name) + (step > 1 ? " …" : ""));
  const grid = (cell) => names.map((_, row) => names.map((_, column) => cell(matches[row * names.length + column], row, column)));
  const ticks = [10, 30, 100, 300, 1000, 3000, 10000];
  const trace = {
    type: "heatmap", x0: 1, dx: step, y0: 1, dy: step, hoverongaps: false, hoverinfo: "text",
    z: grid((value) => (value ? Math.log10(value) : null)),
    text: grid((value, row, column) => (value ? `${labels[row]}<br>${labels[column]}<br>${value} matches` : "")),
    colorscale: [[0, themed("few")], [0.55, "#4f79f0"], [1, themed("many")]],
    colorbar: { thickness: 10, outlinewidth: 0, tickvals: ticks.map(Math.log10), ticktext: ticks.map(count) },
  };
  const about = step > 1 ? `The best pair between runs of ${step} photos.` : "Verified matches for each pair of photos.";
  const frame = { constrain: "domain", showgrid: false, showline: true, mirror: true, linecolor: themed("line"), nticks: 6 };
  return chart("matrix", "Matches", `${about} Separate blocks share no view.`, trace, frame,
    { ...frame, autorange: "reversed", scaleanchor: "x" });
}

function errorChart({ counts, step, median }) {
  const trace = {
    type: "bar", x0: step / 2, dx: step, y: counts, marker: { color: themed("accent") },
    hovertemplate: "%{y:,} near %{x:.2f} px<extra></extra>",
  };
  return chart("errors", "Reprojection error", `Half of the observations are within ${fixed(median, 2, "px")}.`, trace,
    { ticksuffix: " px" }, { title: { text: "observations" } });
}

function lossChart(losses) {
  const trace = {
    type: "scatter", mode: losses.length < 30 ? "lines+markers" : "lines", y: losses, line: { color: themed("accent"), width: 2 },
    hovertemplate: "epoch %{x}: %{y:.3g}<extra></extra>",
  };
  const positive = losses.filter((loss) => loss > 0);
  const spansDecades = positive.reduce((a, b) => Math.max(a, b), 0) > 30 * positive.reduce((a, b) => Math.min(a, b), Infinity);
  return chart("losses", "Fine-tuning", `The network's loss on this scene at each epoch.`, trace,
    { title: { text: "epoch" }, ...(losses.length < 10 && { dtick: 1 }) }, spansDecades ? { type: "log", dtick: 1 } : { rangemode: "tozero" });
}

function timeChart(stages) {
  const trace = {
    type: "bar", orientation: "h", marker: { color: themed("accent") }, hoverinfo: "skip", textposition: "outside", cliponaxis: false,
    y: stages.map(([name]) => plotlyText(name)), x: stages.map(([, seconds]) => seconds),
    text: stages.map(([, seconds]) => duration(seconds)), width: Math.min(0.7, stages.length / 9),
  };
  const longest = Math.max(0.1, ...trace.x);
  return chart("seconds", "Time", "Each stage, in order.", trace, { visible: false, range: [0, 1.3 * longest] },
    { type: "category", range: [stages.length - 0.5, -0.5], showgrid: false });
}

function showCharts() {
  const stages = Object.entries(report.seconds);
  const charts = [
    data.matrix && matrixChart(data.matrix),
    data.errors && errorChart(data.errors),
    report.network?.losses.length > 1 && lossChart(report.network.losses),
    stages.length && timeChart(stages),
  ];
  return Promise.all(charts.filter(Boolean).map((draw) => draw()));
}
