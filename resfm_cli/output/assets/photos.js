// The table of photos, and the samples of what the network removed.

const ROWS_AT_ONCE = 200;
const byName = new Intl.Collator("en", { numeric: true }).compare;
const COLUMNS = [
  { title: "Photo", compare: (a, b) => byName(a.name, b.name) },
  { title: "Status", compare: (a, b) => (a.model ?? -1) - (b.model ?? -1) },
  { title: "Observations", className: "number", compare: (a, b) => a.observations - b.observations },
  { title: "Mean error", className: "number", compare: (a, b) => (a.mean_error_px ?? -1) - (b.mean_error_px ?? -1) },
  { title: "Uncertainty", className: "number", compare: (a, b) => (a.position_uncertainty ?? -1) - (b.position_uncertainty ?? -1) },
];

const GIVEN_POSES = {
  kept: ["Pose given"], refined: ["Pose refined"], unchecked: ["Pose given, unchecked"],
  replaced: ["Pose replaced", "doubtful"], contradicted: ["Pose contradicted", "failed"],
};

function describeUncertainty({ rotation_uncertainty_deg: degrees, position_uncertainty: share }) {
  return degrees == null || share == null ? "Unbounded" : `±${degrees.toFixed(2)}°, ±${(100 * share).toFixed(2)} %`;
}

function photoRow(photo) {
  const placed = photo.model != null;
  const picture = thumbnailOf(photo) ? element("img", { src: thumbnailOf(photo), alt: "" }) : element("span", {});
  const [given, alarm] = GIVEN_POSES[photo.given_pose] ?? [];
  const status = !placed ? "Not placed" : given ? given : report.models.length > 1 ? `Model ${photo.model}` : "Placed";
  const tone = !placed ? "failed" : alarm ?? (photo.model ? "doubtful" : "good");
  const remarks = [photo.copy_of && `A copy of ${photo.copy_of}`, photo.reason?.message, photo.reason?.remedy];
  const row = element("tr", {},
    element("td", {}, element("div", { className: "photo" }, picture, element("span", {}, photo.name))),
    element("td", {}, element("span", { className: `tag ${tone}` }, status),
      ...remarks.filter(Boolean).map((remark) => element("small", {}, remark))),
    element("td", { className: "number" }, placed ? count(photo.observations) : ""),
    element("td", { className: "number" }, placed ? fixed(photo.mean_error_px, 2, "px") : ""),
    element("td", { className: "number", title: "Of its rotation, and of its position as a share of the cameras' spread" },
      placed && alarm !== "failed" ? describeUncertainty(photo) : ""));
  if (placed && data.clouds[photo.model] && window.Plotly) {
    row.tabIndex = 0;
    row.onclick = () => showInViewer(photo);
    row.onkeydown = (event) => event.key === "Enter" && showInViewer(photo);
  }
  return row;
}

function showPhotos() {
  find("#photos").hidden = !report.photos.length;
  let [sorted, sign, limit] = [COLUMNS[1], 1, ROWS_AT_ONCE]; // Those that were not placed come first.
  const fill = () => {
    const wanted = find("#filter").value.toLowerCase();
    const photos = report.photos
      .filter((photo) => `${photo.name} ${photo.reason?.message ?? ""}`.toLowerCase().includes(wanted))
      .sort((a, b) => sign * sorted.compare(a, b));
    find("#photos tbody").replaceChildren(...photos.slice(0, limit).map(photoRow));
    find("#more").hidden = photos.length <= limit;
    find("#more").textContent = `Show more (${count(photos.length - limit)} left)`;
    for (const column of COLUMNS) column.heading.ariaSort = column !== sorted ? null : sign > 0 ? "ascending" : "descending";
  };
  for (const column of COLUMNS) {
    const onclick = () => {
      [sorted, sign] = [column, column === sorted ? -sign : 1];
      fill();
    };
    column.heading = element("th", { className: column.className ?? "" }, element("button", { onclick }, column.title));
    find("#photos thead tr").append(column.heading);
  }
  find("#filter").oninput = fill;
  find("#more").onclick = () => {
    limit *= 2;
    fill();
  };
  fill();
}

async function drawSample(canvas, sample) {
  const pen = canvas.getContext("2d");
  if (sample.picture) {
    const picture = new Image();
    await new Promise((done) => Object.assign(picture, { onload: done, onerror: done, src: sample.picture }));
    pen.globalAlpha = 0.8;
    pen.drawImage(picture, 0, 0, canvas.width, canvas.height);
    pen.globalAlpha = 1;
  }
  const mark = (marks, draw) => {
    const shares = unpack(marks, Uint16Array);
    pen.beginPath();
    for (let at = 0; at < shares.length; at += 2) draw((shares[at] / 65535) * canvas.width, (shares[at + 1] / 65535) * canvas.height);
  };
  const [across, down] = [canvas.width / sample.cells, canvas.height / sample.cells];
  mark(sample.ignoredCells, (x, y) => pen.rect(x - across / 2, y - down / 2, across, down));
  pen.fillStyle = "#3b5bdba0";
  pen.fill();
  const radius = sample.read < 300 ? 5 : 2.4; // A few small dots are lost in the picture.
  mark(sample.keptMarks, (x, y) => {
    pen.moveTo(x, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  });
  pen.fillStyle = "#3df5b0";
  pen.fill();
  mark(sample.removedMarks, (x, y) => {
    for (const slant of [-5, 5]) {
      pen.moveTo(x - 5, y - slant);
      pen.lineTo(x + 5, y + slant);
    }
  });
  Object.assign(pen, { strokeStyle: "#ff4057", lineWidth: 2.5 }).stroke();
}

function showSamples() {
  find("#samples").hidden = !data.samples.length;
  const { removed, observations } = report.network ?? {};
  const overall = observations ? ` In all it removed ${count(removed)} of ${count(observations)} (${percent(removed, observations)}).` : "";
  const region = data.samples.some((sample) => sample.ignoredCells) ? " Blue areas do not move with the scene, and were ignored." : "";
  const read = data.samples.some((sample) => sample.read);
  if (!read) find("#samples h2").textContent = "What was ignored";
  const marks = read ? `Green dots are observations that it kept, red crosses those that it took for outliers.${overall}` : "";
  find("#samples-about").textContent = (marks + region).trim();
  return Promise.all(data.samples.map((sample) => {
    const canvas = element("canvas", { width: 800, height: Math.min(800 / sample.aspect, 3200) });
    const caption = element("figcaption", {}, element("b", {}, sample.name),
      element("span", {}, read ? `${count(sample.removed)} of ${count(sample.read)} removed` : ""));
    find("#samples .row").append(element("figure", {}, canvas, caption));
    return drawSample(canvas, sample);
  }));
}
