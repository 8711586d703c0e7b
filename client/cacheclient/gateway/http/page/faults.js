// Working out why a file does not play, or plays only in part.

import {
  NOT_HERE, NO_ANSWER, address, fullAddress, getJson, holding, isOffline, isStream,
} from "./common.js";

// A file with one of these endings is damaged if the client finds no track in it.
const KNOWN_CONTAINERS = /\.(mp4|m4v|m4a|mov|mkv|mka|webm)$/i;
const GOES_ON = "It will go on by itself when it can.";

const advice = (item) => `Download it, or give another program its address: ${fullAddress(item)}`;

export const needsAnotherPlayer = (item) =>
  `This browser can't play this stream. Open its address in VLC or mpv: ${fullAddress(item)}`;

// For a file that arrives, and that the browser refuses.
export async function whyNotPlaying(item) {
  if (isStream(item)) return needsAnotherPlayer(item);
  const tracks = KNOWN_CONTAINERS.test(item.name) && (await tracksOf(item).catch(() => null));
  if (!item.size) return "This file is damaged: it is empty.";
  if (tracks && !tracks.length) return "This file is damaged, or was not copied to its end.";
  return `This browser can't play this format. ${advice(item)}`;
}

// Asks for the file as a player would, and takes none of it. Returns null if it can be read, and
// otherwise the words to show. HEAD would not do, since the catalogue answers that by itself.
export async function whyUnreadable(item) {
  const asking = new AbortController();
  try {
    const answer = await fetch(address(item), { signal: asking.signal, cache: "no-store" });
    const lacksPieces = isStream(item) && isOffline() && holding(item) !== "held";
    if (answer.ok) return lacksPieces ? `This part ${NOT_HERE} ${GOES_ON}` : null;
    if ([502, 504].includes(answer.status)) return NO_ANSWER;
    if (answer.status === 404) return "This file has left the library.";
    if (answer.status === 503 && isOffline()) return `This ${NOT_HERE} ${GOES_ON}`;
    return `${(await answer.text()).trim()} ${GOES_ON}`;
  } catch {
    return NO_ANSWER;
  } finally {
    asking.abort();
  }
}

// The kinds of track that a playing video is not decoding. A file may simply have no such track.
export function undecodedKinds(video) {
  const { played, mozHasAudio, audioTracks, webkitAudioDecodedByteCount } = video;
  const hasSound = mozHasAudio ?? audioTracks?.length ?? webkitAudioDecodedByteCount;
  const lengths = Array.from(played, (_, at) => played.end(at) - played.start(at));
  const hasPlayed = lengths.some((seconds) => seconds > 0.5);
  // Chromium only counts the bytes of sound that it has decoded, so the video must have played.
  const isSilent = (hasPlayed || video.ended) && hasSound !== undefined && !hasSound;
  return [!video.videoWidth && "video", isSilent && "audio"].filter(Boolean);
}

export const tracksOf = async (item) => (await getJson(`api/tracks?path=${item.path}`)).tracks;

// The words to show if the file has a track of one of those kinds, or else nothing.
export function playsInPart(item, tracks, kinds) {
  const lost = tracks.find((track) => kinds.includes(track.kind));
  if (!lost) return "";
  const part = lost.kind === "video" ? "show this file's picture" : "play this file's sound";
  return `This browser can't ${part}${lost.codec && ` (${lost.codec})`}. ${advice(item)}`;
}
