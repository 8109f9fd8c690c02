// A small adaptive player on Media Source Extensions. It loops, and sends CMCD with each request.

/** @import { Resource, Segment, Stream, Variant } from "./api.js" */
import { mediaType } from "./codecs.js";
import { explain, now, report, sleep, sum } from "./util.js";

/** @typedef {{ start: number, end: number, kbit: number }} Download */
/** @typedef {Record<string, string | number | boolean>} Keys */

/** The seconds ahead at which the player waits before its next request. */
const FULL = 3;
/** The seconds that it keeps behind. */
const KEPT = 20;
/** The share of its throughput that it spends. */
const SAFETY = 0.8;

export class Player {
  /** CMCD's `sid`. */
  session = crypto.getRandomValues(new Uint32Array(2)).join("-");
  /** What went with the latest request for video. */
  cmcd = "";
  stalls = 0;
  /** It has left the stream to the browser's own HLS player. */
  isNative = false;
  /** @type {Download[]} */
  downloads = [];

  #video;
  #stream;
  #estimate = 0;
  #started = false;
  #starved = false;

  /**
   * @param {HTMLVideoElement} video
   * @param {Stream} stream
   */
  constructor(video, stream) {
    this.#video = video;
    this.#stream = stream;
    /** The one being fetched. */
    this.variant = stream.variants[0];
    video.addEventListener("playing", () => (this.#started = true));
    video.addEventListener("waiting", () => {
      if (!this.#started || video.seeking || this.ahead() > 0.5) return;
      this.#starved = true;
      this.stalls += 1;
    });
    video.addEventListener("error", () =>
      report("video", `The browser cannot play this stream: ${video.error?.message}`));
  }

  /** Seconds that can be played without another byte. */
  ahead(ranges = this.#video.buffered) {
    const end = ranges.length > 0 ? ranges.end(ranges.length - 1) : 0;
    return Math.max(0, end - this.#video.currentTime);
  }

  /** Plays until something goes wrong that waiting cannot cure. */
  async play() {
    const { variants, audio, intricate } = this.#stream;
    // iPhones have only the managed kind.
    /** @type {typeof MediaSource | undefined} */
    const Source = window.MediaSource ?? Reflect.get(window, "ManagedMediaSource");
    if (!Source || intricate) return this.#leaveToBrowser();

    const types = [await this.#typeOf("video", variants[0].segments)];
    if (audio) types.push(await this.#typeOf("audio", audio));
    if (!types.every((type) => Source.isTypeSupported(type))) return this.#leaveToBrowser();

    const source = new Source();
    this.#video.disableRemotePlayback = true;
    this.#video.src = URL.createObjectURL(source);
    await new Promise((resolve) => source.addEventListener("sourceopen", resolve));
    const [main, sound] = types.map((type) => source.addSourceBuffer(type));
    setInterval(() => this.#jumpGap(), 200);
    await Promise.all([this.#feed(main, null), audio && this.#feed(sound, audio)]);
  }

  /** @type {(track: "video" | "audio", segments: Segment[]) => Promise<string>} */
  async #typeOf(track, [{ init }]) {
    if (!init) return "";
    return mediaType(this.#stream, track, await this.#insist(init, { ot: "i" }));
  }

  #leaveToBrowser() {
    if (!this.#video.canPlayType("application/vnd.apple.mpegurl")) {
      throw new Error("this browser needs HLS in fragmented MP4, unencrypted and with no " +
        "discontinuity; ffmpeg writes that with -hls_segment_type fmp4");
    }
    this.isNative = true;
    this.#video.loop = true;
    this.#video.src = this.#stream.url;
  }

  /**
   * Keeps one track's buffer full: `audio`, or else whichever variant the throughput allows.
   * @type {(buffer: SourceBuffer, audio: Segment[] | null) => Promise<never>}
   */
  async #feed(buffer, audio) {
    const length = sum(this.#stream.variants[0].segments.map((segment) => segment.seconds));
    let [position, lap, appended] = [0, 0, ""];
    for (;;) {
      while (this.ahead(buffer.buffered) > FULL) await sleep(0.05);
      if (!audio) this.variant = this.#choose();
      const found = locate(audio ?? this.variant.segments, position);
      if (!found) {
        [position, lap] = [0, lap + 1];
        continue;
      }
      const { segment, end } = found;
      if (segment.init && JSON.stringify(segment.init) !== appended) {
        const init = await this.#insist(segment.init, { ot: "i" });
        await update(buffer, () => buffer.appendBuffer(init));
        appended = JSON.stringify(segment.init);
      }
      const bytes = await (audio
        ? this.#insist(segment.media, { ot: "a" })
        : this.#fetchVideo(segment));
      if (!bytes) continue;
      buffer.timestampOffset = lap * length;
      await update(buffer, () => buffer.appendBuffer(bytes));
      position = end;
      const stale = this.#video.currentTime - KEPT - segment.seconds;
      if (stale > 0) await update(buffer, () => buffer.remove(0, stale));
    }
  }

  /** @returns {Variant} */
  #choose() {
    const { variants } = this.#stream;
    return variants.findLast(({ kbit }) => kbit <= this.#estimate * SAFETY) ?? variants[0];
  }

  /**
   * Gives up on a segment that comes too slowly, if there is a smaller one to try.
   * @param {Segment} segment
   */
  async #fetchVideo(segment) {
    const { variants } = this.#stream;
    const keys = {
      bl: Math.round(this.ahead() * 10) * 100,
      br: this.variant.kbit,
      bs: this.#starved,
      d: Math.round(segment.seconds * 1000),
      mtp: Math.round(this.#estimate / 100) * 100,
      ot: "v",
      tb: variants[variants.length - 1].kbit,
    };
    this.#starved = false;
    const patience = this.variant === variants[0] ? Infinity : 1.5 * segment.seconds;
    const start = now();
    const got = await this.#attempt(segment.media, keys, start + patience);
    if (!got) return null;
    const end = now();
    const kbit = got.size / 125 / Math.max(end - start, 1e-3);
    // Quick to fall and slow to rise, but never far above what the last one showed.
    this.#estimate = Math.min(kbit, (this.#estimate + kbit) / 2);
    this.downloads = [...this.downloads.slice(-100), { start, end, kbit }];
    return got.bytes;
  }

  /** @type {(resource: Resource, keys: Keys) => Promise<Uint8Array<ArrayBuffer>>} */
  async #insist(resource, keys) {
    for (;;) {
      const bytes = (await this.#attempt(resource, keys, Infinity))?.bytes;
      if (bytes) return bytes;
    }
  }

  /**
   * Past `deadline` it gives only the size of what had come, and after a failure nothing.
   * @param {Resource} resource
   * @param {Keys} keys
   * @param {number} deadline
   */
  async #attempt({ url, range }, keys, deadline) {
    const cmcd = encode({ ...keys, sid: `"${this.session}"`, su: !this.#started });
    if (keys.ot === "v") this.cmcd = cmcd;
    try {
      const headers = new Headers(range ? { Range: `bytes=${range.join("-")}` } : {});
      const response = await fetch(`${url}?CMCD=${encodeURIComponent(cmcd)}`, { headers });
      if (!response.ok || !response.body) throw new Error(`status ${response.status}`);
      report("fetch");
      const reader = response.body.getReader();
      const chunks = [];
      let size = 0;
      for (let read = await reader.read(); !read.done; read = await reader.read()) {
        chunks.push(read.value);
        size += read.value.length;
        if (now() > deadline) return await reader.cancel().then(() => ({ size, bytes: null }));
      }
      return { size, bytes: new Uint8Array(await new Blob(chunks).arrayBuffer()) };
    } catch (error) {
      report("fetch", `Cannot fetch ${decodeURIComponent(url)}: ${explain(error)}.`);
      await sleep(1);
      return null;
    }
  }

  /** Streams rarely begin at zero, or join their own end exactly. */
  #jumpGap() {
    const { buffered, currentTime, readyState } = this.#video;
    if (readyState >= HTMLMediaElement.HAVE_FUTURE_DATA) return;
    for (let index = 0; index < buffered.length; index++) {
      if (buffered.end(index) < currentTime + 0.25) continue;
      if (buffered.start(index) > currentTime) this.#video.currentTime = buffered.start(index) + 0.01;
      return;
    }
  }
}

/**
 * The segment that follows `position`, and where it ends. Variants may be cut differently.
 * @param {Segment[]} segments
 * @param {number} position
 */
function locate(segments, position) {
  let end = 0;
  for (const segment of segments) {
    end += segment.seconds;
    if (end > position + Math.min(0.1, segment.seconds / 2)) return { segment, end };
  }
  return null;
}

/**
 * CTA-5004's syntax: keys in order, a true one bare and a false one left out.
 * @param {Keys} keys
 */
function encode(keys) {
  const present = Object.keys(keys).sort().filter((key) => keys[key] !== false);
  return present.map((key) => (keys[key] === true ? key : `${key}=${keys[key]}`)).join(",");
}

/** @type {(buffer: SourceBuffer, begin: () => void) => Promise<unknown>} */
function update(buffer, begin) {
  return new Promise((resolve, reject) => {
    buffer.onupdateend = resolve;
    buffer.onerror = () => reject(new Error("a segment cannot be decoded"));
    begin();
  });
}
