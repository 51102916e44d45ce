// The pages about the whole service.

import { GENERAL, button } from "./actions.js";
import { call, session } from "./api.js";
import { chart } from "./chart.js";
import { $, draw, element, none, number, prose, requestLink, table, when } from "./dom.js";

const STAGES = { requested: "Requested", issued: "Link issued", sent: "Mail sent", redeemed: "Link redeemed", changed: "Password changed" };
const words = (name) => name.replaceAll("_", " ");
const severity = (alert) => element("span", { className: `badge ${alert.severity}` }, alert.severity);

export function showState({ detector, standing }) {
  const alarms = [
    standing.paused && "All resets are paused.",
    standing.captcha_until && `A CAPTCHA is demanded until ${standing.captcha_until.slice(11, 16)}.`,
    !detector.enabled && "The detector is off.",
    !detector.is_current && "Still reading recent events.",
  ].filter(Boolean);
  const calm = detector.mode === "alert" ? "Resets are on. The detector only alerts." : "Resets are on. The playbook is armed.";
  Object.assign($("state"), { textContent: `${alarms.join(" ") || calm} Times are UTC.`, className: alarms.length ? "alarm" : "" });
}

export function showOverview({ minutes, funnel, alerts, top_networks, top_callers, quarantine, standing }) {
  chart(minutes);
  const held = quarantine.reduce((sum, { count }) => sum + count, 0);
  const restrictions = standing.restrictions.filter(({ step }) => !["spare", "lift"].includes(step)).length;
  const tiles = [["Alerts", alerts.length], ["Requests in quarantine", held], ["Restrictions in force", restrictions]];
  draw("tiles", tiles, () => tiles.map(([text, count]) =>
    element("a", { className: `card tile ${count ? "raised" : ""}`, href: "#incidents" }, element("b", {}, number(count)), " ", text)));
  draw("funnel", funnel, () => Object.entries(STAGES).flatMap(([name, text]) => [
    element("p", {}, text, element("b", { id: `funnel-${name}` }, number(funnel[name]))),
    element("progress", { max: Math.max(funnel.requested, 1), value: funnel[name], ariaLabel: text }),
  ]));
  const counts = (row) => [row.subject, number(row.requests), number(row.failed_validations)];
  table("networks", ["Network", "Requests", "Bad links", "Actions"], top_networks, (row) => [...counts(row), button("Block", "block", { network: row.subject })]);
  table("senders", ["Caller", "Requests", "Bad links", "Actions"], top_callers, (row) => [...counts(row), button("Pause", "pause-caller", { caller: row.subject })]);
}

export function showIncidents({ alerts, quarantine, standing }) {
  table("alerts", ["Time", "Severity", "Signal", "Subject", "Seen", "Actions"], alerts, (alert) =>
    [when(alert.at), severity(alert), words(alert.reason), alert.subject, alert.detail, requestLink(alert.correlation_id)], "No alerts.");
  table("quarantine", ["Held under", "Requests", "Actions"], quarantine, ({ subject, count }) =>
    [subject, number(count), [button("Release", "release", { subject }), button("Discard", "discard", { subject })]], "Nothing is held.");
  table("restrictions", ["Step", "Subject", "By", "Until", "Actions"], standing.restrictions, ({ step, subject, by, until }) =>
    [step, subject, words(by), when(until), step !== "spare" && button("Lift", "lift", { subject })]);
  table("suspended", ["Account", "By", "Actions"], standing.suspended, ({ subject, by }) => [subject, by, button("Restore", "restore", { user_id: subject })]);
  draw("actions", [standing.paused, session.actions], () => Object.entries(GENERAL)
    .filter(([action]) => action !== (standing.paused ? "pause" : "resume"))
    .map(([action, [title]]) => button(title, action)));
}

export function showKeys({ standing }) {
  table("callers", ["Caller", "Scopes", "Actions"], standing.callers, ({ name: caller, scopes }) =>
    [caller, scopes.join(", "), [button("Rotate", "rotate-key", { caller }), button("Revoke", "revoke-key", { caller })]]);
  table("honey", ["Account", "By", "Actions"], standing.honey, ({ subject, by }) => [subject, by, button("Remove", "remove-honey", { account: subject })]);
}

export async function showSettings() {
  const { version, settings } = await call("settings");
  const shown = (value) => typeof value === "boolean" ? (value ? "yes" : "no") : [value ?? []].flat().join(", ") || "not set";
  $("version").textContent = version;
  table("setting-list", ["What", "Value", "Setting"], settings, ({ key, meaning, value }) => [meaning, shown(value), element("code", {}, key)]);
}

function campaign(found) {
  if (!found) return element("p", { className: "none" }, prose("None has been started. `resetd campaign start` begins one."));
  const { id, state, accounts, left } = found;
  return [
    element("p", {}, `${id} is ${state}. ${number(left)} of ${number(accounts)} account(s) have not had their turn.`),
    element("progress", { max: Math.max(accounts, 1), value: accounts - left, ariaLabel: "Progress" }),
    element("div", { className: "buttons" },
      state === "running" && button("Pause", "pause-campaign"),
      state === "paused" && button("Resume", "resume-campaign"),
      ["running", "paused"].includes(state) && button("Cancel it", "cancel-campaign")),
  ];
}

export async function showMail() {
  const mail = await call("mail");
  const reply = (row) => row.reply && element("samp", {}, row.reply);
  table("deferred", ["Last answer", "The server's reply", "Actions"], mail.deferred, (row) =>
    [when(row.timestamp), reply(row), requestLink(row.correlation_id)], "No mail is being put off.");
  table("failed", ["Time", "What happened", "The server's reply", "Actions"], mail.failed, (row) =>
    [when(row.timestamp), row.event === "email.bounced" ? "A mail came back." : row.sentence, reply(row), requestLink(row.correlation_id)], "No mail has failed.");
  table("suppressed", ["Address, as a digest", "Until", "Actions"], mail.suppressed, ({ digest, until, correlation_id }) =>
    [digest ? element("code", {}, digest) : "hidden", when(until), [requestLink(correlation_id), digest && button("Lift", "unsuppress", { account: digest })]]);
  draw("suppressed-more", mail.suppressed_count, (count) => count > mail.suppressed.length && none(`These are the latest of ${number(count)}.`));
  draw("campaign", mail.campaign, campaign);
}
