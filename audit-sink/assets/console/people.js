// The pages about one person and about one request.

import { button } from "./actions.js";
import { call } from "./api.js";
import { $, element, none, prose, when } from "./dom.js";

const OUTCOMES = { waiting: "Waiting", mailed: "Mailed", changed: "Password changed", failed: "Failed" };
const FACTORS = { totp: "an authenticator app", webauthn: "a passkey", push: "a prompt on their phone", recovery_code: "recovery codes" };
/** Only in memory, so that no address is left in the browser's history. */
let asked = null;
let latest = 0;

function timeline(moments) {
  return element("ol", { className: "timeline" }, moments.map(({ timestamp, sentence, record }) => element("li", {},
    element("details", {}, element("summary", { title: "Show the audit record" }, when(timestamp), " ", element("span", {}, sentence)),
      element("pre", {}, JSON.stringify(JSON.parse(record), null, 2))))));
}

function request({ correlation_id, requested_at, outcome, explanation, reply, next_step, held_under, timeline: moments }, isOpen) {
  return element("article", { className: `card ${outcome}` },
    element("header", {},
      element("h2", {}, element("span", { className: "badge" }, OUTCOMES[outcome]), " Asked at ", when(requested_at)),
      element("code", { className: "hint" }, correlation_id ?? "")),
    element("p", { className: "lead" }, explanation),
    reply && element("p", {}, "The mail server's reply: ", element("samp", {}, reply)),
    element("p", {}, element("b", {}, "Next: "), prose(next_step)),
    held_under ? button("Release all that is held with it", "release", { subject: held_under }) : null,
    moments ? element("details", { open: isOpen }, element("summary", { className: "more" }, "Timeline"), timeline(moments)) : null);
}

function account({ user_id, address, factors, notes, suspended, suppressed, waived, disabled }) {
  const given = { user_id };
  const has = factors.length ? `Its second factors: ${factors.map((name) => FACTORS[name] ?? name).join(", ")}.` : "It has no second factor.";
  return element("section", { className: "card" },
    element("h2", { className: "name" }, element("bdi", {}, address ?? user_id)),
    element("p", { className: "hint" }, "The user id is ", element("bdi", {}, user_id), `. ${has}`),
    notes.map((note) => element("p", { className: "note" }, note)),
    element("div", { className: "buttons" },
      suppressed && button("Lift the suppression", "unsuppress", { account: user_id }, ""),
      !(suspended || suppressed || disabled) && button("Send a link", "send-link", given, ""),
      waived ? button("Cancel the waiver", "unwaive", given) : button("Grant a waiver", "waive", given),
      button("Revoke links", "revoke-account", given),
      button("Sign out everywhere", "end-sessions", given),
      suspended ? button("Restore", "restore", given) : button("Suspend", "suspend", given)));
}

/** Shows only the latest answer, in case an earlier one comes after it. */
async function fill(id, status, asking, build) {
  const turn = ++latest;
  $(status).textContent = "Looking…";
  const [text, ...parts] = await asking.then(build, (error) => [error.message]);
  if (turn !== latest) return;
  $(status).textContent = text;
  $(id).replaceChildren(...parts.flat().filter(Boolean));
}

export async function showPerson(who = asked) {
  if (who !== asked) $("person").replaceChildren();
  asked = who;
  if (!who) return;
  await fill("person", "person-status", call("explain", { who }), ({ accounts, requests, history, remarks }) => [
    `${requests.length} recent request(s), newest first.`,
    accounts.map(account),
    remarks.map((remark) => element("p", { className: "note" }, remark)),
    requests.map((each, index) => request(each, index === 0)),
    history.length > 0 && element("section", { className: "card" }, element("h2", {}, "What else was done"), timeline(history)),
  ]);
}

export async function showRequest(id) {
  $("story").replaceChildren();
  $("correlation-id").value = id;
  if (!id) return;
  await fill("story", "story-status", call(`requests/${encodeURIComponent(id)}`), (found) => [
    "",
    found.outcome ? request(found, true) : found.timeline.length
      ? element("section", { className: "card" }, timeline(found.timeline))
      : none("No record has that correlation id."),
  ]);
}
