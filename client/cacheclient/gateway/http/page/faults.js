// Working out why a file does not play, or plays only in part.

import { address, getJson } from "./common.js";

const advice = (item) =>
  `Download it, or give another program its address: ${location.origin}${address(item)}`;

export const cannotPlay = (item) => `This browser can't play this format. ${advice(item)}`;

// Asks for the file as a player would, and takes none of it. Returns null if it can be read, and
// otherwise the words to show. HEAD would not do, since the catalogue answers that by itself.
export async function whyUnreadable(item) {
  const asking = new AbortController();
  try {
    const answer = await fetch(address(item), { signal: asking.signal, cache: "no-store" });
    if (answer.ok) return null;
    if (answer.status === 404) return "This file has left the library.";
    return `${(await answer.text()).trim()} It will go on by itself when it can.`;
  } catch {
    return "This machine's client does not answer. It will go on by itself when it can.";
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

export const tracksOf = async (item) => (await getJson(`/api/tracks?path=${item.path}`)).tracks;

// The words to show if the file has a track of one of those kinds, or else nothing.
export function playsInPart(item, tracks, kinds) {
  const lost = tracks.find((track) => kinds.includes(track.kind));
  if (!lost) return "";
  const part = lost.kind === "video" ? "show this file's picture" : "play this file's sound";
  return `This browser can't ${part}${lost.codec && ` (${lost.codec})`}. ${advice(item)}`;
}
