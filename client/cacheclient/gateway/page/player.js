// Plays or shows one file, and goes on while the list moves to other folders.

import { $, address, baseName, date, kind, say, size } from "./common.js";

let current = null;

export function play(item, seconds = 0) {
  release();
  current = item;
  const media = document.createElement(kind(item) === "image" ? "img" : kind(item));
  if (media instanceof HTMLMediaElement) {
    Object.assign(media, { controls: true, autoplay: true, playsInline: true });
    media.currentTime = seconds;
  } else {
    media.alt = baseName(item);
  }
  media.onerror = () => explain(media, item);
  media.src = address(item);
  $("stage").replaceChildren(media);
  $("stage").className = kind(item);
  say($("playing"), baseName(item));
  say($("about"), [size(item.size), date(item.modified)].filter(Boolean).join(" · "));
  $("save").href = address(item);
  $("player").hidden = false;
  $("player").scrollIntoView({ block: "nearest" });
  media.focus({ preventScroll: true });
  markPlaying();
}

export function stop() {
  const row = document.querySelector("#items [aria-current]");
  release();
  $("player").hidden = true;
  markPlaying();
  row?.focus();
}

export function markPlaying() {
  for (const link of document.querySelectorAll("#items .open")) {
    const playing = current && link.getAttribute("href") === address(current);
    link.ariaCurrent = playing ? "true" : null;
  }
}

// A removed player would keep its connection, and so its read-ahead, until it is collected.
function release() {
  const media = $("stage").firstElementChild;
  if (media) {
    media.onerror = null;
    media.removeAttribute("src");
    media.load?.();
    media.remove();
  }
  current = null;
  $("player-trouble").hidden = true;
}

// A browser gives one error for a format that it lacks and for a file that it could not get.
async function explain(media, item) {
  const answer = await fetch(address(item), { method: "HEAD" }).catch(() => null);
  if (!media.isConnected) return;
  let words = "This browser can't play this format. Download it, or give another program ";
  words += `its address: ${location.origin}${address(item)}`;
  if (answer?.status === 404) {
    words = "This file has left the library.";
  } else if (!answer?.ok || media.error?.code === MediaError.MEDIA_ERR_NETWORK) {
    words = "The file stopped arriving.";
  }
  say($("player-trouble").firstElementChild, words);
  $("player-trouble").hidden = false;
}

$("close").onclick = stop;
$("retry").onclick = () => play(current, $("stage").firstElementChild.currentTime);
