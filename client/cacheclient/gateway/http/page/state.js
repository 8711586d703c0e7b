// The connection and the cache, as the client reports them.

import { $, counted, getJson, isOffline, say, size } from "./common.js";

const POLL_MS = 2000;
const PATIENCE_MS = 10000; // A client that is silent for this long is shown as gone.

// Such a cause means nothing to a viewer, so it goes to the foot of the page.
const LINK_DOWN = /^(No server answers|Lost the server) /;

let wasConnected = null;

// Calls `onReport` after each look at the client. A hidden tab looks only while `isPlaying()`.
export async function followState(isPlaying, onReport) {
  if (!document.hidden || isPlaying()) {
    const state = await getJson("api/state", AbortSignal.timeout(PATIENCE_MS)).catch((error) =>
      showConnection("Stopped", error.message),
    );
    if (state) show(state);
    const connected = Boolean(state?.connected);
    const hasReturned = connected && wasConnected === false;
    const hasLeft = Boolean(state) && !connected && !isOffline();
    wasConnected = connected;
    document.body.classList.toggle("offline", Boolean(state) && !connected);
    onReport({ answers: Boolean(state), connected, hasReturned, hasLeft });
  }
  setTimeout(followState, POLL_MS, isPlaying, onReport);
}

function show(state) {
  if (state.connected) {
    const over = { multicast: " · multicast", tcp: " · TCP" }[state.transport] ?? "";
    showConnection(`Connected${over}`, "", troubleHere(state));
  } else {
    const isLinkDown = !state.cause || LINK_DOWN.test(state.cause);
    const cause = isLinkDown ? "The link to the server is down." : state.cause;
    const offer = state.disk === "away" ? "" : " Files that are stored here can still be opened.";
    showConnection("No server", cause + offer, troubleHere(state));
  }
  const { cached_bytes: held, wanted_bytes: wanted } = state;
  const percent = wanted ? Math.min(100, Math.floor((100 * held) / wanted)) : 100;
  let words = wanted ? `Cache ${percent}% · ${size(held)}` : `Cache ${size(held)}`;
  if (state.placing && wanted) words = `Filling the cache · ${percent}% of ${size(wanted)}`;
  say($("cache"), words);
  $("cache").style.setProperty("--full", `${percent}%`);
  $("cache").hidden = false;
  const facts = [
    state.name,
    state.id != null && `id ${state.id}`,
    state.server && `server ${state.server}`,
    counted(state.readers, "reader"),
    !state.connected && LINK_DOWN.test(state.cause) && state.cause,
  ];
  say($("machine"), facts.filter(Boolean).join(" · "));
}

const DISK_WORDS = {
  full: "This box's disk is full, so nothing more is stored here.",
  "read-only": "This box's disk can't be written to, so nothing more is stored here.",
  away: "This box's disk is missing, so files open only while there is a server.",
};

// What somebody at the box might mend, in plain words and then as the client has it.
function troubleHere(state) {
  const sentences = state.disk in DISK_WORDS ? [DISK_WORDS[state.disk], state.disk_cause] : [];
  if (state.unfit_pins) {
    const more = state.unfit_pins > state.unfit_pin_names.length ? ", …" : "";
    const names = state.unfit_pin_names.join(", ") + more;
    sentences.push(`There is no space here for ${counted(state.unfit_pins, "pinned file")}: ${names}`);
  }
  return sentences.join(" ");
}

function showConnection(words, trouble, otherTrouble = "") {
  say($("connection"), words);
  $("connection").dataset.state = trouble ? "bad" : "good";
  say($("trouble"), `${trouble} ${otherTrouble}`.trim());
  $("trouble").hidden = !trouble && !otherTrouble;
}
