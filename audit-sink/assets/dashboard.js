// The console: signing in, and showing one page at a time.

import { call, dropKey, hasKey, keepKey, session, signOut } from "./console/api.js";
import { drawChart } from "./console/chart.js";
import { $, say } from "./console/dom.js";
import { showIncidents, showKeys, showMail, showOverview, showSettings, showState } from "./console/pages.js";
import { showPerson, showRequest } from "./console/people.js";

const REFRESH_MS = 2000;
const MAIL_REFRESH_MS = 15_000;
/** An action takes a moment to reach the sink's copy of the orders, and a link to be mailed. */
const SETTLE_MS = 700;
const REFUSALS = {
  role: "You signed in, but none of your groups has a role in this console.",
  stale: "That sign-in took too long, or began elsewhere. Try again.",
  failed: "The sign-in failed. The audit sink's log says why.",
  key: "That key is not valid.",
  scope: "That key has none of the scopes viewer, support and admin.",
  ended: "Your session has ended. Sign in again.",
};
/** What each page draws from the overview, and what it loads when it is opened. */
const PAGES = {
  overview: { live: showOverview },
  people: { load: () => showPerson() },
  request: { load: showRequest },
  incidents: { live: showIncidents },
  mail: { load: showMail },
  settings: { live: showKeys, load: showSettings },
};
const RANKS = ["viewer", "support", "admin"];
const may = (role) => RANKS.indexOf(session.role) >= RANKS.indexOf(role);
const complain = (error) => session.role && say(`What you see is out of date: ${error.message}`, true);
let page = "overview";
let detail = "";

function show(name) {
  document.querySelectorAll("[data-page]").forEach((part) => { part.hidden = part.dataset.page !== name; });
  document.querySelectorAll("nav a").forEach((link) => { link.ariaCurrent = link.hash === `#${name}` ? "page" : null; });
  const heading = document.querySelector(`[data-page="${name}"] h1`);
  document.title = `${heading.textContent} · resetd`;
  return heading;
}

async function refresh() {
  if (!session.role) return;
  const overview = await call("overview");
  if ($("message").className) say("");
  showState(overview);
  PAGES[page].live?.(overview);
}

const load = () => Promise.all([refresh(), PAGES[page].load?.(detail)]).catch(complain);

function open() {
  if (!session.role) return;
  const [name, ...rest] = location.hash.slice(1).split("/");
  page = Object.hasOwn(PAGES, name) && (name !== "people" || may("support")) ? name : "overview";
  detail = new URLSearchParams(`id=${rest.join("/")}`).get("id");
  say("");
  const heading = show(page);
  (page === "people" ? $("who") : heading).focus({ preventScroll: true });
  load();
}

async function offerSignIn(refusal) {
  $("refusal").textContent = REFUSALS[refusal] ?? "";
  const { start } = await (await fetch("oidc")).json();
  Object.assign($("issuer"), { hidden: !start, href: start ?? "" });
  show("sign-in");
}

async function enter(refusal) {
  try {
    Object.assign(session, await call("session"));
  } catch (error) {
    if (![401, 403].includes(error.status)) return say(`The console cannot be reached: ${error.message}`, true);
    const why = hasKey() ? { 401: "key", 403: "scope" }[error.status] : refusal;
    dropKey();
    return offerSignIn(why);
  }
  $("operator").textContent = `${session.operator} (${session.role})`;
  document.querySelectorAll("[data-role]").forEach((part) => { part.hidden = !may(part.dataset.role); });
  open();
}

/** A new page, so that nothing of the last person's is left on it. */
function leave(fragment) {
  history.replaceState(null, "", `${location.pathname}${fragment}`);
  location.reload();
}

function onSubmit(id, act) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    act();
  };
}

onSubmit("sign-in", () => {
  keepKey($("key").value);
  $("key").value = "";
  enter();
});
onSubmit("find-person", () => showPerson($("who").value.trim()));
onSubmit("find-request", () => {
  history.pushState(null, "", `#request/${encodeURIComponent($("correlation-id").value.trim())}`);
  open();
});
$("sign-out").onclick = () => signOut().finally(() => leave(""));
addEventListener("signed-out", () => {
  dropKey();
  leave("#refused=ended");
});
addEventListener("acted", () => setTimeout(load, SETTLE_MS));
addEventListener("hashchange", open);
addEventListener("resize", drawChart);
setInterval(() => refresh().catch(complain), REFRESH_MS);
setInterval(() => session.role && page === "mail" && showMail().catch(complain), MAIL_REFRESH_MS);

// `resetd dev` hands its key over in the fragment, which no server sees.
const given = new URLSearchParams(location.hash.slice(1));
if (given.has("key") && location.hostname === "127.0.0.1") keepKey(given.get("key"));
if (given.has("key") || given.has("refused")) history.replaceState(null, "", `#${given.get("page") ?? "overview"}`);
enter(given.get("refused"));
