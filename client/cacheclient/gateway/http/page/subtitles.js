// A video's subtitle files, as tracks that the browser's own controls offer.

import { recall, remember } from "./progress.js";

export function addSubtitles(video, subtitles) {
  const labels = subtitles.map(label);
  const tracks = subtitles.map(({ path, language }, at) => {
    const earlier = labels.slice(0, at).filter((each) => each === labels[at]).length;
    return Object.assign(document.createElement("track"), {
      kind: "subtitles",
      label: earlier ? `${labels[at]} ${earlier + 1}` : labels[at],
      srclang: language,
      src: `api/subtitles?path=${path}&language=${encodeURIComponent(language)}`,
    });
  });
  video.append(...tracks);
  let shown = tracks[preferred(subtitles, labels)];
  // While a video loads, the browser may switch on a track of its own choosing.
  let isLoading = true;
  video.addEventListener("loadstart", () => (isLoading = true));
  video.addEventListener("loadedmetadata", () => {
    for (const each of tracks) each.track.mode = each === shown ? "showing" : "disabled";
    isLoading = false;
  });
  video.textTracks.onchange = () => {
    const chosen = tracks.find((each) => each.track.mode === "showing");
    if (isLoading || chosen === shown || !video.isConnected) return;
    shown = chosen;
    remember("subtitles", chosen?.label ?? "off");
  };
}

export const failedSubtitles = (video) =>
  [...video.children].find(
    (each) => each.readyState === each.ERROR && each.track.mode === "showing",
  );

// A browser fetches a track only once, unless its address changes.
export function reloadSubtitles(video) {
  const track = failedSubtitles(video);
  if (track) track.src = `${track.src.replace(/&again=.*/, "")}&again=${Date.now()}`;
}

function label({ language, note }) {
  let name = language;
  try {
    const options = { type: "language", languageDisplay: "standard" };
    name = new Intl.DisplayNames(navigator.languages, options).of(language);
  } catch {
    // There is no language, or the browser can't name it.
  }
  return name && note ? `${name} (${note})` : name || note || "Subtitles";
}

// The position of the track to show at first: the viewer's last choice, else one in the browser's
// language, else the first. Those with a note, such as "forced", come after the plain ones.
function preferred(subtitles, labels) {
  const choice = recall("subtitles");
  if (choice === "off") return -1;
  if (labels.includes(choice)) return labels.indexOf(choice);
  const base = (tag) => tag.split("-")[0];
  const tests = navigator.languages.flatMap((tag) => [
    (each) => each.language === tag && !each.note,
    (each) => base(each.language) === base(tag) && !each.note,
  ]);
  const found = [...tests, (each) => !each.note].map((test) => subtitles.findIndex(test));
  return found.find((at) => at >= 0) ?? 0;
}
