// What a form cannot do by itself: the proof of work, passkeys, the countdown, and feedback on a password.
"use strict";

/** A second submission within this time is a double click. */
const SENDING_MS = 5000;
/** A challenge lasts five minutes. */
const SOLUTION_MS = 240000;
/** A resend's proof of work starts this long before the wait is over. */
const HEAD_START_SECONDS = 30;

/** @param {string} hex @returns {Uint8Array} */
const fromHex = (hex) => Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));
/** @param {ArrayBuffer} bytes @returns {string} */
const toHex = (bytes) => Array.from(new Uint8Array(bytes), (byte) => byte.toString(16).padStart(2, "0")).join("");
/** @param {string} text @returns {Uint8Array} */
const fromBase64Url = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
/** @param {ArrayBuffer} bytes @returns {string} */
const toBase64Url = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=+$/, "");

/**
 * Fetches an ALTCHA challenge, unless one is given, and finds a counter whose derived key has the wanted prefix.
 * @param {string | undefined} given
 * @returns {Promise<string>}
 */
async function solve(given) {
  const challenge = JSON.parse(given ?? (await (await fetch("v1/captcha", { signal: AbortSignal.timeout(10000) })).text()));
  const { nonce, salt, cost, keyLength, keyPrefix } = challenge.parameters;
  const password = Uint8Array.from([...fromHex(nonce), 0, 0, 0, 0]);
  const derivation = { name: "PBKDF2", hash: "SHA-256", salt: fromHex(salt), iterations: cost };
  for (let counter = 0; ; counter++) {
    new DataView(password.buffer).setUint32(password.length - 4, counter);
    const key = await crypto.subtle.importKey("raw", password, "PBKDF2", false, ["deriveBits"]);
    const derivedKey = toHex(await crypto.subtle.deriveBits(derivation, key, keyLength * 8));
    if (derivedKey.startsWith(keyPrefix)) return btoa(JSON.stringify({ challenge, solution: { counter, derivedKey } }));
  }
}

/**
 * Holds a form's submission until `prepare` has filled it in; false leaves the form as it is.
 * @param {HTMLFormElement} form @param {(status: Element) => Promise<boolean>} prepare
 */
function beforeSubmit(form, prepare) {
  let isBusy = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    if (await prepare(form.querySelector(".status"))) {
      form.submit();
      await new Promise((resume) => setTimeout(resume, SENDING_MS));
    }
    isBusy = false;
  });
}

for (const form of document.querySelectorAll("form:not([data-proof-of-work], [data-passkey])")) {
  let sentAt = 0;
  form.addEventListener("submit", (event) => {
    if (Date.now() - sentAt < SENDING_MS) event.preventDefault();
    else sentAt = Date.now();
  });
}

for (const form of document.querySelectorAll("form[data-proof-of-work]")) {
  let solving, solution, startedAt = 0;
  const isFresh = () => Date.now() - startedAt < SOLUTION_MS;
  const start = () => {
    if (!isFresh()) {
      [solution, startedAt] = ["", Date.now()];
      solving = solve(form.dataset.challenge).then((found) => (solution = found), () => "");
    }
    delete form.dataset.challenge;
    return solving;
  };
  // It starts while the address is being typed. Unless one is demanded, the form does not wait for it.
  form.addEventListener("input", start);
  beforeSubmit(form, async (status) => {
    if ("mustProve" in form.dataset) {
      status.textContent = form.dataset.proofOfWork;
      await start();
    }
    form.elements.captcha.value = isFresh() ? solution : "";
    [status.textContent, startedAt] = ["", 0];
    return true;
  });
  // The request was refused for want of a proof. That is no mistake of the visitor's.
  if ("retries" in form.dataset) {
    const [error, status] = [document.getElementById("error"), form.querySelector(".status")];
    [error.hidden, status.textContent] = [true, form.dataset.proofOfWork];
    start().then((found) => {
      if (found) form.querySelector("button").click();
      else [error.hidden, status.textContent] = [false, ""];
    });
  }
}

for (const form of document.querySelectorAll("form[data-wait]")) {
  // By the clock, since a phone stops timers while its owner is in the mail app.
  const [button, until] = [form.querySelector("button"), Date.now() + form.dataset.wait * 1000];
  const tick = () => {
    const left = Math.max(0, Math.ceil((until - Date.now()) / 1000));
    button.disabled = left > 0;
    button.querySelector(".countdown").textContent = left ? `(${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")})` : "";
    if (left && left <= HEAD_START_SECONDS) form.dispatchEvent(new Event("input"));
    if (left) setTimeout(tick, 250);
  };
  tick();
}

for (const reveal of document.querySelectorAll("#reveal")) {
  const [first, again] = ["new_password", "confirm_password"].map((id) => document.getElementById(id));
  /** @param {boolean} isShown */
  const show = (isShown) => {
    reveal.checked = isShown;
    first.type = again.type = isShown ? "text" : "password";
  };
  /** Says nothing while `isGood` is undefined. @param {string} id @param {boolean | undefined} isGood */
  const say = (id, isGood) => {
    const line = document.getElementById(id);
    const text = isGood === undefined ? "" : line.dataset[isGood ? "good" : "bad"];
    if (line.textContent !== text) line.textContent = text;
    line.classList.toggle("good", isGood === true);
  };
  reveal.parentElement.hidden = false;
  reveal.addEventListener("change", () => show(reveal.checked));
  // A browser would remember a text field's value.
  first.form.addEventListener("submit", () => show(false));
  first.form.addEventListener("input", () => {
    const isStillTyping = first.value !== again.value && first.value.startsWith(again.value);
    say("length", first.value ? [...first.value].length >= first.minLength : undefined);
    say("match", again.value && !isStillTyping ? first.value === again.value : undefined);
  });
}

for (const form of document.querySelectorAll("form[data-passkey]")) {
  form.hidden &&= !window.PublicKeyCredential;
  beforeSubmit(form, async (status) => {
    try {
      const publicKey = JSON.parse(form.dataset.options);
      publicKey.challenge = fromBase64Url(publicKey.challenge);
      for (const entry of [publicKey.user, publicKey.allowCredentials, publicKey.excludeCredentials].flat()) {
        if (entry) entry.id = fromBase64Url(entry.id);
      }
      const credential = await navigator.credentials[form.dataset.passkey]({ publicKey });
      const response = {};
      for (const name of ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"]) {
        if (credential.response[name]) response[name] = toBase64Url(credential.response[name]);
      }
      form.elements.webauthn.value = JSON.stringify({ id: credential.id, rawId: credential.id, type: credential.type, response });
      return true;
    } catch {
      status.textContent = form.dataset.failed;
      return false;
    }
  });
}
