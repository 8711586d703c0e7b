// One file in the player, from its start until it is closed.

import { address, baseName, isStream, kind } from "./common.js";
import {
  needsAnotherPlayer, playsInPart, tracksOf, undecodedKinds, whyNotPlaying, whyUnreadable,
} from "./faults.js";
import { addSubtitles, failedSubtitles, reloadSubtitles } from "./subtitles.js";

// After an outage, a player that has no data at this many reports in a row is started again,
// since a connection that died in silence gives no error. Reports are two seconds apart.
const STALLED_REPORTS = 5;
// A seek to within this many seconds of the end may truly end the film.
const LAST_SECONDS = 2;
const STOPPED_ARRIVING = "The file stopped arriving.";

// Owns the video, audio or image element, and keeps its position and its fault across outages.
// player.js makes one for each file, and passes on every report of the client's state.
export class Playback {
  fault = ""; // Why nothing plays, in words.
  isInterrupted = false; // Whether the fault may pass, so that the file is tried again.
  hasMoved = false; // Whether it has played, or somebody has moved its slider.
  #seekingTo = null; // Until it has played on from there.
  #duration = 0; // As the file first gave it.
  #wantsToPlay = true;
  #sawOutage = false; // Since the file was last loaded.
  #stalledReports = 0;
  #isChecking = false;
  #tracks; // Of the file's container. It is asked for only if picture or sound seems missing.

  constructor(item, seconds, onChange) {
    Object.assign(this, { item, seconds, onChange });
    const media = document.createElement(kind(item) === "image" ? "img" : kind(item));
    this.media = media;
    media.onerror = () => this.#explain();
    if (kind(item) === "image") {
      media.alt = baseName(item);
    } else {
      Object.assign(media, { controls: true, playsInline: true });
      media.onplay = () => (this.#wantsToPlay = true);
      media.oncanplay = () => {
        if (!media.error) Object.assign(this, { fault: "", isInterrupted: false });
        this.onChange();
      };
      media.onloadedmetadata = () => {
        this.#duration = media.duration;
        this.seek(this.seconds);
      };
      media.onseeking = () => (this.#seekingTo = media.currentTime);
      media.onpause = () => {
        if (!media.error && media.readyState) this.#wantsToPlay = false;
        this.#onProgress();
      };
      media.onloadeddata = media.ontimeupdate = media.onended = () => this.#onProgress();
    }
    if (kind(item) === "video") {
      addSubtitles(media, item.subtitles);
      for (const track of media.children) track.onerror = track.onload = onChange;
    }
    if (isStream(item) && !media.canPlayType(item.type)) this.fault = needsAnotherPlayer(item);
    else this.load();
  }

  // What is missing from a video that does play, in words.
  get shortcoming() {
    if (kind(this.item) !== "video" || !this.media.readyState) return "";
    const track = failedSubtitles(this.media);
    const inPart = playsInPart(this.item, this.#tracks ?? [], undecodedKinds(this.media));
    return inPart || (track ? `The subtitles “${track.label}” can't be read.` : "");
  }

  // Loading again keeps the element, and with it the volume, the subtitles and the full screen.
  load() {
    const { media } = this;
    Object.assign(this, { fault: "", isInterrupted: false });
    this.#sawOutage = false;
    this.#stalledReports = 0;
    this.#seekingTo = null;
    media.defaultPlaybackRate = media.playbackRate;
    media.autoplay = this.#wantsToPlay;
    media.src = address(this.item);
    if (kind(this.item) === "video") reloadSubtitles(media);
  }

  // A time past the end, as when a film was replaced by a shorter one, means its start.
  seek(seconds) {
    const { media } = this;
    if (seconds >= media.duration) seconds = 0;
    this.seconds = seconds;
    if (media.readyState && seconds !== media.currentTime) media.currentTime = seconds;
  }

  // A removed element would keep its connection, and so its read-ahead, until it is collected.
  close() {
    this.onChange = () => {};
    this.media.onerror = null;
    this.media.remove();
    this.media.removeAttribute("src");
    this.media.load?.();
  }

  // A browser may wait for a long time before it reports an error, so a stall is looked into too.
  async onReport({ connected, hasReturned }) {
    const { media } = this;
    if (!media.src) return;
    if (hasReturned && kind(this.item) === "video") reloadSubtitles(media);
    this.#sawOutage ||= !connected;
    const isStalled = this.#sawOutage && this.#wantsToPlay && media.readyState < 3 && !media.error;
    this.#stalledReports = isStalled ? this.#stalledReports + 1 : 0;
    // An error during an outage may have been the outage's, whatever it looked like.
    const mayPass = this.isInterrupted || (this.fault && this.#sawOutage && connected);
    if (this.#isChecking || !(mayPass || isStalled)) return;
    this.#isChecking = true;
    const cause = await whyUnreadable(this.item);
    this.#isChecking = false;
    if (!media.isConnected || (media.readyState >= 3 && !media.error)) return;
    if (cause) Object.assign(this, { fault: cause, isInterrupted: true });
    else if (mayPass || this.#stalledReports >= STALLED_REPORTS) this.load();
    this.onChange();
  }

  #onProgress() {
    const { media } = this;
    if (this.#hasEndedTooSoon()) {
      Object.assign(this, { fault: STOPPED_ARRIVING, isInterrupted: true });
      this.seconds = this.#seekingTo;
      this.#wantsToPlay = true;
    } else if (media.readyState) {
      this.hasMoved ||= media.played.length > 0 || Math.abs(media.currentTime - this.seconds) > 1;
      this.seconds = media.currentTime;
      if (!media.seeking && this.seconds > this.#seekingTo + 1) this.#seekingTo = null;
    }
    const isLoadedVideo = kind(this.item) === "video" && media.readyState;
    if (isLoadedVideo && !this.#tracks && undecodedKinds(media).length) this.#askForTracks();
    this.onChange();
  }

  // Chromium takes a response that is broken off during a seek for the end of the film.
  #hasEndedTooSoon() {
    const { ended } = this.media;
    return ended && this.#seekingTo !== null && this.#seekingTo < this.#duration - LAST_SECONDS;
  }

  async #askForTracks() {
    this.#tracks = [];
    this.#tracks = await tracksOf(this.item).catch(() => []);
    this.onChange();
  }

  // A browser gives the same error for a format that it lacks and for a file that it could not get.
  async #explain() {
    const { error } = this.media;
    const cause = await whyUnreadable(this.item);
    const brokeOff = error?.code === MediaError.MEDIA_ERR_NETWORK;
    const words = cause ?? (brokeOff ? STOPPED_ARRIVING : await whyNotPlaying(this.item));
    if (error !== this.media.error) return;
    this.isInterrupted = Boolean(cause) || brokeOff;
    this.fault = words;
    this.onChange();
  }
}
