// The points and cameras in 3D. plotly draws and steers. Choosing a camera is done here, over
// the plot, because any change to the plot itself uploads every point again.

const vector = {
  add: (a, b, times = 1) => a.map((value, axis) => value + times * b[axis]),
  dot: (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2],
  cross: (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]],
  unit: (a) => a.map((value) => value / (Math.hypot(...a) || 1)),
  from: ({ x, y, z }) => [x, y, z],
};
const FIELD_OF_VIEW = Math.PI / 4; // plotly's, from top to bottom.
const FRUSTUM_STROKE = [1, 2, 3, 4, 1, 0, 2, 3, 0, 4]; // 0 is the camera's centre, 1 to 4 its corners.
const RING = Array.from({ length: 17 }, (_, step) => [Math.cos((step * Math.PI) / 8), Math.sin((step * Math.PI) / 8)]);
// Three rings. The first two start at the front, and the third a quarter of the way round the first.
const GLOBE_STROKE = [...Array(34).keys(), 1, 2, 3, ...RING.map((_, step) => 34 + step)];
const viewer = { plot: find("#cloud"), model: -1, frusta: [], chosen: -1, showCameras: true, followUntil: 0 };

function frustaOf(cloud) {
  const values = unpack(cloud.cameras, Float32Array);
  const depth = Math.min(0.075, 0.4 / Math.sqrt(cloud.names.length));
  return cloud.names.map((name, index) => {
    const part = (start) => Array.from(values.subarray(14 * index + start, 14 * index + start + 3));
    const [centre, right, down, forward, [halfWidth, halfHeight]] = [0, 3, 6, 9, 12].map(part);
    if (!halfWidth) { // A 360° photo.
      const ring = (from, to) => RING.map(([x, y]) => vector.add(vector.add(centre, from, (x * depth) / 2), to, (y * depth) / 2));
      return { name, forward, stroke: GLOBE_STROKE, vertices: [...ring(forward, right), ...ring(forward, down), ...ring(right, down)] };
    }
    const corners = [[-1, -1], [1, -1], [1, 1], [-1, 1]].map(([x, y]) =>
      vector.add(centre, vector.add(vector.add(forward, right, x * halfWidth), down, y * halfHeight), depth));
    return { name, forward, stroke: FRUSTUM_STROKE, vertices: [centre, ...corners] };
  });
}

function tracesOf(cloud) {
  const [positions, colors] = [unpack(cloud.points, Uint16Array), unpack(cloud.colors, Uint8Array)];
  const length = colors.length / 3;
  const [x, y, z] = [0, 1, 2].map((axis) =>
    Float32Array.from({ length }, (_, index) => (positions[3 * index + axis] / 32767.5 - 1) * cloud.reach));
  // Lifted a little, so that black points show on the dark stage.
  const color = Array.from({ length }, (_, index) =>
    `rgb(${Array.from(colors.subarray(3 * index, 3 * index + 3), (value) => Math.round(36 + 0.86 * value))})`);
  const line = viewer.frusta.flatMap(({ stroke, vertices }) => [...stroke.map((at) => vertices[at]), [null, null, null]]);
  const [lineX, lineY, lineZ] = [0, 1, 2].map((axis) => line.map((vertex) => vertex[axis]));
  const size = (length < 5000 ? 1.4 : 0.9) * Math.min(1, Math.max(0.6, viewer.plot.clientWidth / 900));
  const common = { type: "scatter3d", hoverinfo: "skip" };
  return [
    { ...common, mode: "markers", x, y, z, marker: { color, symbol: "square", size, line: { width: 0 } } },
    { ...common, mode: "lines", x: lineX, y: lineY, z: lineZ, line: { color: "#ff9147", width: 2 }, visible: viewer.showCameras },
  ];
}

// From behind the cameras, at this angle above the horizon, as near as shows nearly everything.
function viewFrom(elevation) {
  const [aheadX, aheadY] = viewer.frusta.reduce((sum, { forward }) => vector.add(sum, forward), [0, 0, 0]);
  const facing = Math.hypot(aheadX, aheadY) > 0.3 * viewer.frusta.length ? Math.atan2(aheadY, aheadX) : Math.PI / 2;
  const turn = elevation > 1.5 ? Math.PI / 2 : facing + 0.45;
  const back = [-Math.cos(turn) * Math.cos(elevation), -Math.sin(turn) * Math.cos(elevation), Math.sin(elevation)];
  const right = vector.unit(vector.cross([0, 0, 1], back));
  const up = vector.cross(back, right);
  const slope = 0.86 * Math.tan(FIELD_OF_VIEW / 2);
  const aspect = viewer.plot.clientWidth / viewer.plot.clientHeight;
  const needs = (point) => vector.dot(point, back) +
    Math.max(Math.abs(vector.dot(point, up)), Math.abs(vector.dot(point, right)) / aspect) / slope;
  const enoughFor = (points, share) => Float32Array.from(points, needs).sort()[Math.floor(share * points.length)] ?? 0;
  const distance = Math.max(enoughFor(viewer.outline, 0.95), enoughFor(viewer.frusta.flatMap(({ vertices }) => vertices), 0.99));
  const [x, y, z] = back.map((value) => value * distance);
  return { eye: { x, y, z }, center: { x: 0, y: 0, z: 0 }, up: { x: 0, y: 0, z: 1 } };
}

async function showModel(index) {
  const cloud = data.clouds[index];
  Object.assign(viewer, { model: index, frusta: frustaOf(cloud) });
  chooseCamera(-1);
  find("#model").value = index;
  const traces = tracesOf(cloud);
  const { x, y, z } = traces[0];
  viewer.outline = Array.from({ length: Math.min(x.length, 2000) }, (_, step) => {
    const at = Math.floor((step * x.length) / Math.min(x.length, 2000));
    return [x[at], y[at], z[at]];
  });
  // With sides as long as their ranges, plotly's camera moves in the data's own coordinates.
  const axis = () => ({ visible: false, showspikes: false, range: [-cloud.reach, cloud.reach] });
  const side = 2 * cloud.reach;
  const scene = {
    xaxis: axis(), yaxis: axis(), zaxis: axis(), aspectmode: "manual", aspectratio: { x: side, y: side, z: side },
    camera: viewFrom(0.45), dragmode: "turntable", hovermode: false, bgcolor: themed("stage"),
  };
  const layout = { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, paper_bgcolor: themed("stage") };
  const total = report.models[index]?.points ?? x.length;
  const shown = x.length < 0.9 * total ? ` · ${count(x.length)} of ${count(total)} points` : "";
  find("#viewer-hint").textContent = `Drag to turn · right-drag to pan · scroll to zoom · click a camera${shown}`;
  await Plotly.newPlot(viewer.plot, traces, layout, { displayModeBar: false, responsive: true });
}

// A function from a point to its pixel in the plot, or to null behind the eye.
function projection() {
  // The layout learns of a move only after it ends.
  const camera = viewer.plot._fullLayout.scene._scene?.getCamera?.() ?? viewer.plot.layout.scene.camera;
  const eye = vector.from(camera.eye);
  const ahead = vector.unit(vector.add(vector.from(camera.center), eye, -1));
  const right = vector.unit(vector.cross(ahead, vector.from(camera.up)));
  const down = vector.cross(ahead, right);
  const { clientWidth: width, clientHeight: height } = viewer.plot;
  return (point) => {
    const ray = vector.add(point, eye, -1);
    const scale = height / 2 / Math.tan(FIELD_OF_VIEW / 2) / vector.dot(ray, ahead);
    return scale > 0 ? [width / 2 + scale * vector.dot(ray, right), height / 2 + scale * vector.dot(ray, down)] : null;
  };
}

function cameraAt({ clientX, clientY }) {
  if (!viewer.showCameras) return -1;
  const [project, box] = [projection(), viewer.plot.getBoundingClientRect()];
  let [nearest, least] = [-1, Infinity];
  viewer.frusta.forEach(({ vertices }, index) => {
    const pixels = vertices.map(project);
    if (pixels.includes(null)) return;
    const [x, y] = [0, 1].map((axis) => pixels.reduce((sum, pixel) => sum + pixel[axis], 0) / pixels.length);
    const size = Math.max(12, ...pixels.map((pixel) => Math.hypot(pixel[0] - x, pixel[1] - y)));
    const distance = Math.hypot(clientX - box.left - x, clientY - box.top - y);
    if (distance < Math.min(size, least)) [nearest, least] = [index, distance];
  });
  return nearest;
}

// Keep the outline on the chosen camera until the view has come to rest.
function followChosen() {
  const idle = performance.now() > viewer.followUntil;
  viewer.followUntil = performance.now() + 600;
  const draw = () => {
    const pixels = viewer.frusta[viewer.chosen]?.vertices.map(projection()) ?? [null];
    find("#highlight path").setAttribute("d", pixels.includes(null) ? "" : `M${viewer.frusta[viewer.chosen].stroke.map((at) => pixels[at]).join("L")}`);
  };
  const follow = () => {
    draw();
    if (performance.now() < viewer.followUntil) requestAnimationFrame(follow);
  };
  (idle ? follow : draw)();
}

function chooseCamera(index) {
  viewer.chosen = index;
  find("#chosen").hidden = index < 0;
  followChosen();
  if (index < 0) return;
  const { name } = viewer.frusta[index];
  const photo = photosByName.get(name) ?? { name };
  const total = viewer.frusta.length;
  const button = (label, title, to) => element("button", { title, ariaLabel: title, onclick: () => chooseCamera(to) }, label);
  find("#chosen").replaceChildren(
    thumbnailOf(photo) ? element("img", { src: thumbnailOf(photo), alt: "" }) : "",
    element("figcaption", {}, element("b", {}, name),
      element("span", {}, `${count(photo.observations)} observations · ${fixed(photo.mean_error_px, 2, "px")}`)),
    element("nav", {}, button("←", "Previous photo", (index + total - 1) % total),
      button("→", "Next photo", (index + 1) % total), button("✕", "Close", -1)));
}

async function showInViewer(photo) {
  if (photo.model !== viewer.model) await showModel(photo.model);
  chooseCamera(viewer.frusta.findIndex(({ name }) => name === photo.name || name === photo.copy_of));
  find("#viewer").scrollIntoView({ behavior: "smooth", block: "center" });
}

async function showViewer() {
  if (!data.clouds.length) return;
  find("#viewer").hidden = false;
  find("#model").hidden = data.clouds.length < 2;
  find("#model").append(...data.clouds.map(({ names }, index) => new Option(`Model ${index}: ${count(names.length)} photos`, index)));
  await showModel(0);

  find("#model").onchange = (event) => showModel(Number(event.target.value));
  for (const [button, elevation] of [["#view-home", 0.45], ["#view-top", 1.56], ["#view-side", 0]]) {
    find(button).onclick = () => Plotly.relayout(viewer.plot, { "scene.camera": viewFrom(elevation) }).then(followChosen);
  }
  find("#show-cameras").onclick = (event) => {
    viewer.showCameras = !viewer.showCameras;
    event.target.ariaPressed = viewer.showCameras;
    Plotly.restyle(viewer.plot, { visible: viewer.showCameras }, [1]);
  };
  let pressed = null;
  const listen = (type, listener) => viewer.plot.addEventListener(type, listener, { capture: true, passive: true });
  listen("pointerdown", (event) => (pressed = event));
  listen("pointerup", (event) => {
    const still = pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 5;
    if (still && event.button === 0) chooseCamera(cameraAt(event));
  });
  listen("pointermove", (event) => event.buttons || viewer.plot.classList.toggle("over-camera", cameraAt(event) >= 0));
  listen("wheel", followChosen);
  for (const type of ["pointermove", "resize"]) addEventListener(type, followChosen);
}
