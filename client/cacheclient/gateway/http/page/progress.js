// How far each file has been played, and the viewer's choice of subtitles. Both are kept in the
// browser. If it refuses to store them, they last as long as the page does.

const MOST_FILES = 1000; // The files that were played longest ago are forgotten first.
const MOST_PAUSES = 50; // Of one file.
const MOST_CHARACTERS = 500_000; // A tenth of what browsers store for one origin.

const unstored = new Map();

export function recall(key) {
  try {
    return JSON.parse(unstored.get(key) ?? localStorage.getItem(key));
  } catch {
    return null;
  }
}

export function remember(key, value) {
  try {
    localStorage.setItem(key, JSON.stringify(value));
    unstored.delete(key);
  } catch {
    unstored.set(key, JSON.stringify(value));
  }
}

// By path: `{ seconds, fraction, watched, pauses }`. It is read afresh, since other tabs write it
// too. `pauses` are the times that pausing has put into the address.
export function progress() {
  const entries = recall("progress");
  const isValid = (entry) => Array.isArray(entry) && Number.isFinite(entry[1]?.seconds);
  return new Map(Array.isArray(entries) ? entries.filter(isValid) : []);
}

// A file counts as watched once only its credits are left, and it then starts from the beginning.
export function saveProgress(path, seconds, duration, isPaused) {
  const files = progress();
  const earlier = [files.get(path)?.pauses ?? []].flat();
  const pauses = [...new Set(isPaused ? [...earlier, Math.floor(seconds)] : earlier)];
  const isOver = duration - seconds <= Math.min(0.05 * duration, 60) && Number.isFinite(duration);
  const watched = isOver || Boolean(files.get(path)?.watched);
  if (isOver) seconds = 0;
  const fraction = seconds / duration || 0;
  files.delete(path);
  files.set(path, { seconds, fraction, watched, pauses: pauses.slice(-MOST_PAUSES) });
  const entries = [...files].slice(-MOST_FILES);
  while (JSON.stringify(entries).length > MOST_CHARACTERS) {
    entries.splice(0, Math.ceil(entries.length / 10));
  }
  remember("progress", entries);
}

// For a time that is handed out as a link, which must then open there.
export function forgetPause(path, seconds) {
  const files = progress();
  const file = files.get(path);
  if (!Array.isArray(file?.pauses)) return;
  file.pauses = file.pauses.filter((each) => each !== seconds);
  remember("progress", [...files]);
}
