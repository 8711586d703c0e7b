// The player's panel. It shows the file that the address names, while the list moves elsewhere.

import {
  $, address, baseName, date, getJson, holding, isOffline, isPlayable, isStream, kind, say, size,
} from "./common.js";
import { folderOf, link, place } from "./place.js";
import { Playback } from "./playback.js";
import { forgetPause, progress, saveProgress } from "./progress.js";

const SAVE_MS = 3000; // The position is saved this often during play, in case the browser dies.

let path = ""; // Of the file that the address names.
let playback = null;
let lookUp = new AbortController();
let lookUpFault = null; // The error, if the file could not be looked up.
let startAt = null; // Seconds, if the address gave a time.
let savedAt = 0;
let savedSeconds = null; // The place that this tab began at, or last saved.
let onSaved = () => {};

export const playingPath = () => playback?.item.path ?? path;

export const whenSaved = (callback) => (onSaved = callback);

export const reveal = () => $("player").scrollIntoView({ block: "nearest" });

// The time in an address counts only at its first visit. A reload, or going back to it, resumes.
// So does an address that a pause has left in the browser's history.
export function followAddress() {
  const { play, t } = place();
  const time = history.state || progress().get(play)?.pauses?.includes?.(t) ? null : t;
  if (play !== path) {
    close();
    [path, startAt] = [play, time];
    if (path) open();
  } else if (time !== null) {
    startAt = time;
    playback?.seek(time);
  }
  if (!history.state) history.replaceState({ seconds: playback?.seconds ?? time }, "");
  showNext();
}

export function stop() {
  if (path) location.hash = link({ ...place(), play: "" });
}

export function onReport(report) {
  if (lookUpFault && (lookUpFault.isNoAnswer ? report.answers : report.connected)) open();
  showNext();
  playback?.onReport(report);
}

async function open() {
  lookUp.abort();
  const { signal } = (lookUp = new AbortController());
  let item;
  try {
    item = await getJson(`api/file?path=${path}`, signal);
    if (!isPlayable(item)) throw new Error(`“${baseName(item)}” is not a film, sound or picture.`);
    lookUpFault = null;
  } catch (error) {
    if (signal.aborted) return;
    lookUpFault = error;
  }
  const isNew = $("player").hidden || !lookUpFault;
  $("player").hidden = false;
  $("save").hidden = $("share").hidden = Boolean(lookUpFault);
  if (!lookUpFault) start(item);
  showFault();
  if (isNew) reveal();
}

function start(item) {
  // The history's entry has the position too, for a browser that refuses storage.
  const seconds = startAt ?? progress().get(item.path)?.seconds ?? history.state?.seconds ?? 0;
  playback = new Playback(item, seconds, onChange);
  savedSeconds = seconds;
  $("player").dataset.isHere = item.held;
  $("stage").replaceChildren(playback.media);
  $("stage").className = kind(item);
  say($("playing"), baseName(item));
  say($("about"), [size(item.title?.size ?? item.size), date(item.modified)].filter(Boolean).join(" · "));
  $("save").href = address(item);
  $("save").hidden ||= isStream(item);
  showNext();
  playback.media.focus({ preventScroll: true });
  onSaved();
}

function close() {
  save();
  lookUp.abort();
  playback?.close();
  [playback, lookUpFault] = [null, null];
  $("player").hidden = $("address").hidden = true;
  $("stage").className = "";
  say($("playing"), "");
  say($("about"), "");
}

function onChange() {
  if (!playback) return;
  if (!playback.hasMoved) savedSeconds = playback.seconds;
  const { paused, ended } = playback.media;
  if (paused || Date.now() - savedAt > SAVE_MS) save();
  $("following").classList.toggle("due", Boolean(ended));
  showFault();
}

// A tab saves only a place that it has moved to, so that an old, paused one overwrites nothing.
function save() {
  if (!playback?.media.readyState || playback.fault) return;
  const { item, seconds, media } = playback;
  // Only a pause puts the time in the address, since browsers list every address in their history.
  const isPaused = media.paused && !media.ended && !media.seeking;
  const t = isPaused ? Math.floor(seconds) : place().t;
  if (seconds === savedSeconds && (t === place().t || !media.played.length)) return;
  [savedAt, savedSeconds] = [Date.now(), seconds];
  saveProgress(item.path, seconds, media.duration, isPaused);
  onSaved();
  if (place().play !== path) return;
  try {
    history.replaceState({ seconds: media.ended ? 0 : seconds }, "", link({ ...place(), t }));
  } catch {
    // Safari limits how often this may be called, and dragging the slider can pass that limit.
  }
}

function showFault() {
  const words = lookUpFault?.message || playback?.fault || playback?.shortcoming || "";
  say($("player-trouble").firstElementChild, words);
  $("player-trouble").hidden = !words;
  $("retry").hidden = !playback?.fault || !playback.media.src;
}

function showNext() {
  const next = playback?.item.next;
  $("following").hidden = !next;
  $("following").classList.toggle("due", Boolean(playback?.media.ended));
  if (!next) return;
  $("following").href = link({ ...place(), play: next.path, t: null });
  say($("following").querySelector("bdi"), baseName(next));
  const marks = { held: "Stored here", part: "Partly stored here", remote: "Needs the server" };
  say($("following").querySelector("small"), isOffline() ? marks[holding(next)] : "");
}

// Plain HTTP has no clipboard API, so the address is also shown, selected, to be copied by hand.
async function share() {
  const { item, seconds, media } = playback;
  const t = kind(item) === "image" ? null : media.ended ? 0 : seconds;
  const field = $("address").querySelector("input");
  field.value = new URL(link({ folder: folderOf(item), play: item.path, t }), location.href);
  forgetPause(item.path, Math.floor(t));
  $("address").hidden = false;
  field.select();
  const isCopied =
    document.execCommand("copy") ||
    (await navigator.clipboard?.writeText(field.value).then(() => true, () => false));
  const isLocal = /^(localhost|127\..*|\[::1\])$/.test(location.hostname);
  const words = isCopied ? "Copied." : "Copy this address.";
  say($("address").lastElementChild, isLocal ? `${words} It works on this machine only.` : words);
}

$("close").onclick = stop;
$("share").onclick = share;
$("retry").onclick = () => {
  playback.load();
  showFault();
};
addEventListener("pagehide", save);
document.addEventListener("visibilitychange", save);
