// What to tell Media Source Extensions about a track.

/** @import { Stream } from "./api.js" */

const SOUND = /^(mp4a|opus|flac|ac-3|ec-3)/i;

/**
 * The media type of a stream's main or audio track, whose first file is `bytes`.
 * @type {(stream: Stream, track: "video" | "audio", bytes: Uint8Array) => string}
 */
export function mediaType(stream, track, bytes) {
  const declared = stream.variants.at(-1)?.codecs?.split(",").map((codec) => codec.trim());
  const isOwn = (/** @type {string} */ codec) =>
    !stream.audio || SOUND.test(codec) === (track === "audio");
  const codecs = declared?.filter(isOwn) ?? [];
  return `${track}/mp4; codecs="${codecs.length > 0 ? codecs : sniff(bytes)}"`;
}

/**
 * Finds H.264, AAC and Opus in an initialization segment, for playlists that do not name codecs.
 * @param {Uint8Array} bytes
 */
function sniff(bytes) {
  const text = new TextDecoder("latin1").decode(bytes);
  const codecs = [];
  const avc = text.indexOf("avcC");
  if (avc >= 0) {
    // The box's name and version come before the profile, its constraints and the level.
    const profile = [...bytes.subarray(avc + 5, avc + 8)];
    codecs.push(`avc1.${profile.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`);
  } else if (text.includes("vmhd")) {
    return [];
  }
  if (text.includes("mp4a")) codecs.push("mp4a.40.2");
  if (text.includes("dOps")) codecs.push("opus");
  return codecs;
}
