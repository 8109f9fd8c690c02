// The demo's server, and the shapes of what it sends.

/**
 * @typedef {{ url: string, range: [number, number] | null }} Resource
 * @typedef {{ seconds: number, media: Resource, init: Resource | null }} Segment
 * @typedef {{ kbit: number, height: number | null, codecs: string | null, segments: Segment[] }} Variant
 * @typedef {{ name: string, url: string, variants: Variant[], audio: Segment[] | null, intricate: boolean }} Stream
 * @typedef {{ pacing: boolean, kbit: number, viewers: number }} Settings
 * @typedef {{ kbit: number, lineKbit: number, bufferBytes: number, rttMs: number, binMs: number }} Link
 * @typedef {{ stream: Stream, settings: Settings, maxViewers: number, link: Link }} Setup
 * @typedef {{ kbit: number, by: "control" | "player" | "operator" }} Target
 * @typedef {{ viewers: number[][], all: number[], dropped: number[], queueMs: number }} Departures
 * @typedef {{ fetchedSeconds: number, fetchedKbit: number, stalls: number, stalledSeconds: number }} Experience
 * @typedef {{ number: number, seconds: number, pacing: boolean, inShaper: number, viewers: number,
 *   rttMs: number | null, sentPackets: number, lostPackets: number, departures: Departures,
 *   experience: Experience }} Sample
 * @typedef {{ settings: Settings, target: Target | null, malformedCmcd: number, samples: Sample[] }} News
 */

/** @returns {Promise<Setup>} */
export const getSetup = () => call("/api/setup");

/** @type {(after: number, session: string) => Promise<News>} */
export const getNews = (after, session) => call(`/api/samples?after=${after}&sid=${session}`);

/** @type {(change: Partial<Settings>) => Promise<Settings>} */
export const putSettings = (change) =>
  call("/api/settings", { method: "PUT", body: JSON.stringify(change) });

/** @type {(url: string, options?: RequestInit) => Promise<any>} */
async function call(url, options) {
  const response = await fetch(url, options);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
