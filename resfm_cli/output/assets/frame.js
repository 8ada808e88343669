// The control points and the markers that gave a model its frame or its scale.

function metres(value) {
  return fixed(value, value < 0.0005 ? 4 : 3, "m");
}

// The columns from `firstNumber` on are figures.
function measureCard(title, index, about, headings, firstNumber, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell, column) =>
    element(tag, { className: column < firstNumber ? "" : "number" }, ...[cell].flat())));
  const table = element("table", {}, element("thead", {}, row("th", headings)), element("tbody", {}, ...rows.map((cells) => row("td", cells))));
  card(find("#measures"), index ? `${title} of model ${index}` : title, about, element("div", { className: "scroll" }, table));
}

function showControl() {
  const states = { used: ["good", "Used"], outlier: ["failed", "Does not fit"], unlocated: ["doubtful", "No two marks agree"] };
  const offset = (axes) => axes == null ? "–" : [
    metres(Math.hypot(...axes.map((value) => value ?? 0))),
    element("small", {}, axes.map((value) => value?.toFixed(3).replace("-0.000", "0.000") ?? "–").join(", ")),
  ];
  report.models.forEach(({ frame: { control } }, index) => {
    if (!control) return;
    const rows = control.points.map((point) => {
      const [tone, words] = point.status === "unlocated" && point.marks < 2 ? ["doubtful", "Too few marks"] : states[point.status];
      const marks = point.misplaced_marks.map(({ photo, line, error_px: error }) => element("div", {},
        element("span", { className: "tag doubtful" }, "Misplaced"), ` ${photo}, line ${line}` + (error == null ? "" : `, by ${fixed(error, 0, "px")}`)));
      return [point.name, element("span", { className: `tag ${tone}` }, words), marks, count(point.marks), offset(point.residual_m), offset(point.left_out_m)];
    });
    const about = "From each surveyed position to where its marks meet, with x, y and z below. The error when left out of the fit is the better guide to accuracy.";
    measureCard("Control points", index, about, ["Point", "Status", "Marks left out", "Marks", "Residual", "Error when left out"], 3, rows);
  });
}

function showMarkers() {
  report.models.forEach(({ frame: { markers, scale_source: source } }, index) => {
    if (!markers.length) return;
    const state = (used) => used ? ["good", "Used"] : source === "markers" ? ["doubtful", "Another size"] : ["good", "Only measured"];
    const rows = markers.map(({ name, used, photos, width_px: width, side_m: side }) =>
      [name, element("span", { className: `tag ${state(used)[0]}` }, state(used)[1]), count(photos), fixed(width, 0, "px"), fixed(side, 4, "m")]);
    measureCard("Markers", index, "The side of each black square, as measured in the finished model.", ["Marker", "Status", "Photos", "Width", "Side"], 2, rows);
  });
}
