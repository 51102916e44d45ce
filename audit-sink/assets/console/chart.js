// The chart of requests a minute.

import { $, number } from "./dom.js";

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

let minutes = [];

export function chart(latest) {
  minutes = latest;
  drawChart();
}

export function drawChart() {
  const { width, height } = $("chart").getBoundingClientRect();
  if (!width || !minutes.length) return;
  const [left, bottom] = [52, height - 20];
  const top = Math.max(...minutes.map((minute) => Math.max(minute.requests + minute.refused, minute.threshold)));
  const magnitude = 10 ** Math.floor(Math.log10(top));
  const ceiling = (Math.floor(top / magnitude) + 1) * magnitude;
  const step = (width - left) / minutes.length;
  const [x, y] = [(index) => left + index * step, (value) => bottom - value / ceiling * (bottom - 8)];
  const bar = (kind, index, from, to, minute) => shape("rect",
    { class: kind, x: x(index), width: Math.max(step - 2, 1), y: y(to), height: y(from) - y(to) },
    shape("title", {}, `${minute.at.slice(11, 16)}: ${number(to - from)}`));
  const line = (kind) => shape("polyline", { class: kind, points: minutes.map((minute, index) => `${x(index + 0.5)},${y(minute[kind])}`) });
  const last = minutes.at(-1);
  $("chart").setAttribute("aria-label", `${last.requests + last.refused} requests this minute; the baseline is ${last.baseline}`);
  $("chart").replaceChildren(
    ...[0, ceiling / 2, ceiling].flatMap((value) => [
      shape("line", { class: "grid", x1: left, x2: width, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
    ]),
    ...[0, 20, 40].map((index) => shape("text", { x: x(index), y: height - 4 }, minutes[index].at.slice(11, 16))),
    ...minutes.flatMap((minute, index) => [
      bar("requests", index, 0, minute.requests, minute),
      bar("refused", index, minute.requests, minute.requests + minute.refused, minute),
    ]),
    line("baseline"),
    line("threshold"),
  );
}
