"use strict";
// The run's data, and helpers. Text from the run enters the page only as text nodes.

const data = JSON.parse(document.getElementById("data").textContent);
const report = data.report;
const thumbnails = new Map(data.thumbnails);
const photosByName = new Map(report.photos.map((photo) => [photo.name, photo]));

const find = (selector) => document.querySelector(selector);
const count = (value) => (value == null ? "–" : value.toLocaleString("en"));
const fixed = (value, digits, unit) => (value == null ? "–" : `${value.toFixed(digits)} ${unit}`);
const percent = (part, whole) => fixed(whole ? (100 * part) / whole : 0, 1, "%");
const themed = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const thumbnailOf = (photo) => thumbnails.get(photo.name) ?? thumbnails.get(photo.copy_of);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child != null && child !== false));
  return made;
}

function card(parent, title, about, ...content) {
  const heading = [element("h2", {}, title), about ? element("p", { className: "about" }, about) : null];
  parent.append(element("section", { className: "card" }, ...heading, ...content));
}

function unpack(base64, ArrayType) {
  return new ArrayType(Uint8Array.from(atob(base64), (char) => char.charCodeAt(0)).buffer);
}

function duration(seconds) {
  const whole = Math.round(seconds);
  return seconds < 100 ? fixed(seconds, 1, "s") : `${Math.floor(whole / 60)} min ${whole % 60} s`;
}

// plotly reads tags, links included, in its labels.
function plotlyText(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}
