// Building the page. Whatever comes from the server enters it as text, never as markup.

export const $ = (id) => document.getElementById(id);
export const number = (value) => value.toLocaleString("en");
export const none = (text = "None.") => element("p", { className: "none" }, text);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return made;
}

/** A UTC time, with its date unless that is today. */
export function when(time) {
  if (!time) return "until lifted";
  const isToday = time.startsWith(new Date().toISOString().slice(0, 10));
  return element("time", { dateTime: time, title: time }, isToday ? time.slice(11, 19) : `${time.slice(0, 10)} ${time.slice(11, 16)}`);
}

/** Shows what stands between backticks as code. */
export const prose = (text) => text.split("`").map((part, index) => index % 2 ? element("code", {}, part) : part);

export function say(text, isAlarm = false) {
  $("message").className = isAlarm ? "alarm" : "";
  $("message").replaceChildren(...(text ? prose(text) : []));
}

/** Redraws only on a change, so that a refresh takes neither the focus nor a click. */
export function draw(id, data, build) {
  const drawn = JSON.stringify(data);
  if ($(id).drawn === drawn) return;
  $(id).drawn = drawn;
  $(id).replaceChildren(...[build(data)].flat().filter(Boolean));
}

/** On a narrow screen each cell shows its own heading. */
export function table(id, headings, rows, cells, ifNone) {
  const cell = (value, index) => {
    const made = element("td", {}, value ?? "");
    made.dataset.label = headings[index];
    return made;
  };
  const heading = (text) => element("th", { scope: "col" }, element("span", { className: text === "Actions" ? "unseen" : "" }, text));
  draw(id, rows, () => rows.length
    ? element("table", {},
      element("thead", {}, element("tr", {}, headings.map(heading))),
      element("tbody", {}, rows.map((row) => element("tr", {}, cells(row).map(cell)))))
    : none(ifNone));
}

export const requestLink = (id, text = "Timeline") => element("a", { className: "row-link", href: `#request/${encodeURIComponent(id)}` }, text);
