// The verdict, what to do next, and the run's figures.

function showSummary() {
  find("header").className = report.verdict;
  find("#input").textContent = report.input;
  find("#verdict").textContent = { good: "✓ Good", doubtful: "! Doubtful", failed: "✕ Failed" }[report.verdict];
  find("#headline").textContent = data.headline;
  find("#share").style.setProperty("--share", `${(100 * report.registered) / (report.photo_count || 1)}%`);
  showAdvice();

  const best = report.models[0];
  const seconds = Object.values(report.seconds).reduce((sum, value) => sum + value, 0);
  const figures = [
    best && ["Points", count(best.points)],
    best && ["Observations", count(best.observations)],
    best && ["Mean error", fixed(best.mean_error_px, 2, "px")],
    report.models.length > 1 && ["Models", count(report.models.length)],
    report.pairs_tried && ["Pairs verified", count(report.pairs_verified)],
    best?.frame.source === "gps" && ["Distance from GPS", fixed(best.frame.gps_residual_m, 1, "m")],
    best?.frame.control && ["Control error", metres(best.frame.control.left_out_m ?? best.frame.control.residual_m)],
    best?.frame.scale_uncertainty && ["Scale by markers", `± ${fixed(100 * best.frame.scale_uncertainty, 2, "%")}`],
    ["Time", duration(seconds)],
  ];
  for (const [label, value] of figures.filter(Boolean)) {
    find("#figures").append(element("div", {}, element("dt", {}, label), element("dd", {}, value)));
  }
}

function showAdvice() {
  const advise = (tone, ...content) => find("#advice").append(element("div", { className: `advice ${tone}` }, ...content));
  const said = new Set();
  const explain = (reasons, verdict, prefix) => {
    for (const { message, remedy } of reasons) {
      if (said.has(prefix + message)) continue;
      said.add(prefix + message);
      advise(verdict === "failed" ? "failed" : "doubtful", element("b", {}, prefix + message), element("p", {}, remedy));
    }
  };
  explain(report.reasons, report.verdict, "");
  report.models.forEach((model, index) => explain(model.reasons, model.verdict, index ? `Model ${index}: ` : ""));
  if (report.verdict !== "failed" && report.models.length) {
    const next = report.images ? "Next, train a splat: " : "Next, export the points: ";
    const others = report.images ? " Other formats: nerfstudio, openmvs, ply." : " The formats splat, nerfstudio and openmvs need --images.";
    const lead = report.verdict === "good" ? next : "If the view below looks right: ";
    advise("", element("b", {}, lead), element("code", {}, data.exportCommand),
      element("small", {}, others));
  }
}

function showDetails() {
  const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
  const facts = [
    ["Photos", report.images ?? "Not given, so points are grey"],
    report.masks && ["Masks", `${report.masks} (${count(report.masked_photos)} photos)`],
    report.pair_choice && ["Pairs", `${report.pair_choice}: ${count(report.pairs_verified)} of ${count(report.pairs_tried)} verified`],
    ...report.models.flatMap((model, index) => [
      [model.path, `${count(model.photos)} photos, ${count(model.points)} points, ${model.verdict}`],
      ...data.frames[index].map(([label, text]) => [capitalised(label), capitalised(text)]),
    ]),
    ["Settings", `Preset ${report.preset}, seed ${report.seed}` + (report.network ? `, network on ${report.network.device}` : "")],
    ["Version", `resfm ${report.resfm_version}`],
    ...report.notes.map((note) => ["Note", note]),
  ];
  const list = element("dl", {});
  for (const [label, value] of facts.filter(Boolean)) list.append(element("dt", {}, label), element("dd", {}, value));
  card(find("#details"), "This run", null, list);

  const cameras = report.models[0]?.cameras ?? [];
  if (!cameras.length) return;
  // Two facts in a cell, since a column for each does not fit the card.
  const row = (tag, cells) => element("tr", {}, ...cells.map(([first, second]) => element(tag, {}, first, element("small", {}, second ?? ""))));
  const body = element("tbody", {});
  for (const camera of cameras) {
    const doubt = camera.focal_uncertainty ? `± ${(100 * camera.focal_uncertainty).toFixed(1)} %` : "";
    const focal = element("span", {}, fixed(camera.focal_px, 1, "px"), doubt && " ", element("span", { className: "number" }, doubt));
    body.append(row("td", [
      [camera.model, `${camera.width} × ${camera.height}, ${count(camera.photos)} ${camera.photos === 1 ? "photo" : "photos"}`],
      camera.model === "EQUIRECTANGULAR" ? ["None", "360°"] : [focal, `from ${camera.focal_source}`],
      [camera.refined.join(", ") || "nothing"],
    ]));
  }
  const choices = [...new Set(cameras.flatMap((camera) => camera.choices))];
  const why = choices.length ? `Chosen from the photos: ${choices.join("; ")}.` : null;
  const head = element("thead", {}, row("th", [["Model"], ["Focal length"], ["Refined"]]));
  card(find("#details"), "Cameras", why, element("div", { className: "scroll" }, element("table", {}, head, body)));
}
