// The actions, and the dialog that confirms each.

import { call, session } from "./api.js";
import { $, element, number, say } from "./dom.js";

const FIELDS = {
  user_id: ["Address or user id"],
  account: ["Address or user id"],
  reason: ["How you know it is the owner, such as a ticket's number"],
  caller: ["Caller"],
  network: ["Network"],
  subject: ["Network or caller"],
  duration: ["For how long", "1h"],
  spare_for: ["Keep the playbook off it for", "15m"],
  per_minute: ["Requests a minute", "60"],
  from: ["From (a UTC time, or how long ago)", "1h"],
  to: ["To", "now"],
};

/** Each action's title, what it will do, and its fields. */
export const GENERAL = {
  "pause": ["Pause all resets", "Every request fails until you resume. Links that were sent still work."],
  "resume": ["Resume resets", "Requests get their mail again."],
  "revoke-all": ["Revoke all links", "Every link that was sent stops working, for everybody."],
  "attack": ["Demand a CAPTCHA", "Every anonymous request needs one. 0s ends it.", "duration"],
  "block": ["Block a network", "Its requests need a CAPTCHA.", "network", "duration"],
  "pause-caller": ["Pause a caller", "Its requests and queued mail go into quarantine.", "caller", "duration"],
  "throttle": ["Throttle a caller", "Its requests past this rate go into quarantine.", "caller", "per_minute", "duration"],
  "lift": ["Lift restrictions", "What is in quarantine stays there.", "subject", "spare_for"],
  "revoke-account": ["Revoke an account's links", "They stop working. The owner can ask again.", "user_id"],
  "revoke-caller": ["Revoke a caller's links", "Every link that it asked for stops working.", "caller"],
  "suspend": ["Suspend an account", "It cannot be reset until an admin restores it.", "user_id"],
  "end-sessions": ["Sign an account out", "The directory ends its login sessions.", "user_id"],
  "add-honey": ["Add a honey account", "It is never mailed, and a request for it raises an alert.", "account"],
  "notify": ["Notify affected accounts", "Mails all who were sent a link in this period. You see their number first.", "from", "to"],
  "baseline": ["Set the baseline", "Replaces what has been learnt.", "per_minute"],
};
const BESIDE_A_THING = {
  "send-link": ["Send a link", "It goes to the account's own address, even past its limit. You will not see it.", "user_id"],
  "unsuppress": ["Lift the suppression", "Reset mail goes to the address again. Do this once its mailbox works.", "account"],
  "waive": ["Grant a waiver", "After a wait, one reset needs no second factor. The owner is told, and can cancel it.", "user_id", "reason"],
  "unwaive": ["Cancel the waiver", "A reset needs the second factor again.", "user_id"],
  "pause-campaign": ["Pause the campaign", "No more of its mail is sent until you resume it."],
  "resume-campaign": ["Resume the campaign", "It goes on where it was paused."],
  "cancel-campaign": ["Cancel the campaign", "It ends for good. The links that were sent still work."],
  "release": ["Release from quarantine", "Each of these requests gets its mail.", "subject"],
  "discard": ["Discard from quarantine", "None of these requests gets a mail.", "subject"],
  "restore": ["Restore an account", "It can be reset again.", "user_id"],
  "remove-honey": ["Remove a honey account", "It is mailed like any other.", "account"],
  "rotate-key": ["Rotate a key", "The old key stops working at once. The new one is shown only once.", "caller"],
  "revoke-key": ["Revoke a key", "It stops working at once.", "caller"],
};

function ask(action, given = {}, effectText) {
  const [title, effect, ...fields] = GENERAL[action] ?? BESIDE_A_THING[action];
  const form = $("confirm").querySelector("form");
  $("confirm-title").textContent = title;
  $("confirm-effect").textContent = effectText ?? effect;
  $("confirm-error").textContent = "";
  $("confirm-fields").replaceChildren(...fields.flatMap((name) => [
    element("label", { htmlFor: `field-${name}` }, FIELDS[name][0]),
    element("input", { id: `field-${name}`, value: given[name] ?? FIELDS[name][1] ?? "", required: true, readOnly: name in given, autocomplete: "off" }),
  ]));
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    const values = Object.fromEntries(fields.map((name) => [name, $(`field-${name}`).value]));
    if ("per_minute" in values) values.per_minute = Number(values.per_minute);
    form.ariaBusy = "true";
    try {
      const outcome = await call("actions", { action, ...given, ...values });
      if (action === "notify" && !given.send) {
        return ask(action, { ...values, send: true }, `${number(outcome.count)} account(s) will be mailed. This cannot be undone.`);
      }
      $("confirm").close();
      say(`Done: ${outcome.message}. ${outcome.key ?? ""}`);
      dispatchEvent(new Event("acted"));
    } catch (error) {
      $("confirm-error").textContent = error.message;
    } finally {
      form.ariaBusy = null;
    }
  };
  if (!$("confirm").open) $("confirm").showModal();
  form.querySelector("input:not([readonly])")?.focus();
}

/** Nothing, if the role does not allow the action. */
export function button(text, action, given, className = "quiet") {
  return session.actions.includes(action) && element("button", { className, onclick: () => ask(action, given) }, text);
}

$("cancel").onclick = () => $("confirm").close();
