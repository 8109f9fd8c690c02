// The plots and the figures beside them.

/** @import { Link, News, Sample, Setup, Target } from "./api.js" */
/** @import { Player } from "./player.js" */
/** @import { Point } from "./plot.js" */
import { Plot, colour, ticks } from "./plot.js";
import { element, formatRate, now, show, sum } from "./util.js";

/** The seconds that a plot shows, and that the plot of departures does. */
const [SPAN, CLOSE_SPAN] = [30, 2];
/** A full QUIC packet with its UDP and IP headers. */
const PACKET_BITS = 1480 * 8;
const AUTHORS = { control: "the rate control", player: "the player's CMCD", operator: "the server's policy" };

export class Dashboard {
  /** @type {Sample[]} */
  #samples = [];
  /** @type {Point[]} */
  #targets = [];
  #link;
  #topKbit;

  /** @param {Setup} setup */
  constructor({ link, stream }) {
    this.#link = link;
    this.#topKbit = stream.variants[stream.variants.length - 1].kbit;
    show("name", stream.name);
    show("bin", `packets in ${link.binMs} ms`);
    show("link", `Viewers are real HTTP/3 connections that share ${formatRate(link.kbit)}, with a ` +
      `${link.bufferBytes / 1000} kB buffer and a ${link.rttMs} ms round trip. Each also has a line of ` +
      `${formatRate(link.lineKbit)}. Your video crosses neither.`);
  }

  /** The number of the latest sample. */
  get latest() {
    return this.#samples.at(-1)?.number ?? 0;
  }

  /** @type {(news: News, player: Player) => void} */
  update({ samples, target, malformedCmcd }, player) {
    // After a restart of the server, or a time out of sight, the old ones do not join up.
    if (samples.length > 0 && samples[0].number !== this.latest + 1) this.#samples = [];
    this.#samples.push(...samples);
    const end = this.#samples.at(-1)?.seconds ?? 0;
    this.#samples = this.#samples.filter((sample) => sample.seconds > end - SPAN - 1);
    this.#targets = this.#targets.filter(([time]) => time > now() - SPAN - 1);
    this.#targets.push([now(), this.#targets.at(-1)?.[1] ?? null], [now(), target?.kbit ?? null]);

    show("malformed", malformedCmcd > 0 ? ` (${malformedCmcd} malformed from others)` : "");
    this.#drawPlayer(player, target);
    drawDepartures(this.#samples, this.#link);
    this.#drawViewers(end);
  }

  /** @type {(player: Player, target: Target | null) => void} */
  #drawPlayer(player, target) {
    const { variant, downloads, isNative } = player;
    const picture = variant.height ? `${variant.height}p, ` : "";
    show("variant", isNative ? "by the browser's player" : picture + formatRate(variant.kbit));
    show("buffer", `${player.ahead().toFixed(1)} s`);
    show("stalls", String(player.stalls));
    show("cmcd", player.cmcd || "none");
    show("target", target ? `${formatRate(target.kbit)}, set by ${AUTHORS[target.by]}` : "no target");
    const last = downloads.at(-1);
    show("measured", last ? formatRate(last.kbit) : "–");

    const plot = new Plot(element("rate-plot", HTMLCanvasElement), now(), SPAN, 66);
    const shown = downloads.filter(({ end }) => end > now() - SPAN);
    const rates = [...shown.map(({ kbit }) => kbit), ...this.#targets.map(([, kbit]) => kbit ?? 0)];
    // Unpaced, loopback is a hundred times faster.
    const log = Math.max(...rates) > 15 * this.#topKbit;
    const label = (/** @type {number} */ kbit) => (kbit ? formatRate(kbit).replace(".0", "") : "0");
    plot.grid({ ticks: log ? [1e2, 1e4, 1e6] : ticks(rates, this.#topKbit), label, log });
    plot.shade(this.#unpaced(now() - (this.#samples.at(-1)?.seconds ?? 0)));
    for (const { start, end, kbit } of shown) plot.bar(start, end, 0, kbit, colour("paced"));
    plot.line(this.#targets, colour("text"), [2, 3]);
  }

  /** @param {number} end */
  #drawViewers(end) {
    /**
     * Each sample's value, from the `count` samples up to it.
     * @type {(count: number, value: (window: Sample[]) => number | null) => Point[]}
     */
    const series = (count, value) => this.#samples.map(({ seconds }, index) =>
      [seconds, value(this.#samples.slice(Math.max(0, index + 1 - count), index + 1))]);
    /** @type {(id: string, points: Point[], unit: (value: number) => string, axis: number[], stroke?: string) => Plot} */
    const tile = (id, points, unit, axis, stroke = colour("paced")) => {
      const last = points.at(-1)?.[1] ?? null;
      show(id, last === null ? "–" : unit(last));
      const plot = new Plot(element(`${id}-plot`, HTMLCanvasElement), end, SPAN);
      plot.grid({ ticks: axis, label: (value) => String(Number(value.toPrecision(3))) });
      plot.shade(this.#unpaced(0));
      plot.line(points, stroke);
      return plot;
    };
    const values = (/** @type {Point[]} */ points) => points.map(([, value]) => value);
    const { rttMs } = this.#link;

    const rtt = series(1, ([sample]) => sample.rttMs);
    const worst = series(1, ([{ viewers, departures }]) => (viewers ? rttMs + departures.queueMs : null));
    tile("rtt", rtt, (ms) => `${ms.toFixed(1)} ms`, ticks(values(rtt), 6, rttMs))
      .line(worst, colour("warm"));

    const loss = series(4, (window) => {
      const sent = sum(window.map((sample) => sample.sentPackets));
      return sent ? (100 * sum(window.map((sample) => sample.lostPackets))) / sent : null;
    });
    tile("loss", loss, (share) => `${share.toFixed(2)}%`, ticks(values(loss), 1), colour("lost"));

    const waiting = series(4, (window) => sum(window.map((sample) => sample.inShaper)) / window.length);
    tile("shaper", waiting, (count) => count.toFixed(0), ticks(values(waiting), 4));

    const quality = series(8, (window) => {
      const [from, to] = [window[0].experience, window[window.length - 1].experience];
      const seconds = to.fetchedSeconds - from.fetchedSeconds;
      return seconds ? (to.fetchedKbit - from.fetchedKbit) / seconds / 1000 : null;
    });
    tile("quality", quality, (mbit) => formatRate(mbit * 1000), ticks([], this.#topKbit / 1000));
    const stalls = this.#samples.map(({ experience }) => experience.stalls);
    show("viewer-stalls", `mean bit rate; stalls shown: ${(stalls.at(-1) ?? 0) - (stalls[0] ?? 0)}`);
  }

  /**
   * The spans of time in which pacing was off, moved by `offset`.
   * @param {number} offset
   */
  #unpaced(offset) {
    /** @type {[number, number][]} */
    const spans = [];
    this.#samples.forEach(({ pacing, seconds }, index) => {
      if (pacing) return;
      if (index === 0 || this.#samples[index - 1].pacing) spans.push([seconds + offset, 0]);
      spans[spans.length - 1][1] = seconds + offset;
    });
    return spans;
  }
}

/**
 * A row for each of the first viewers, and below them all viewers against the link's rate.
 * @type {(samples: Sample[], link: Link) => void}
 */
function drawDepartures(samples, link) {
  const bin = link.binMs / 1000;
  /** @param {(departures: Sample["departures"]) => number[]} pick */
  const recent = (pick) =>
    samples.slice(-12).flatMap(({ departures }) => pick(departures)).slice(-CLOSE_SPAN / bin);
  const rows = (samples.at(-1)?.departures.viewers ?? []).map((_, row) => recent((it) => it.viewers[row]));
  const [all, dropped] = [recent((it) => it.all), recent((it) => it.dropped)];
  const plot = new Plot(element("departure-plot", HTMLCanvasElement), 0, CLOSE_SPAN, 56);
  /** @type {(index: number, low: number, high: number, fill: string) => void} */
  const bar = (index, low, high, fill) =>
    plot.bar((index - all.length) * bin, (index + 1 - all.length) * bin, low, high, fill);
  const [paced, lost] = [colour("paced"), colour("lost")];
  const capacity = (link.kbit * link.binMs) / PACKET_BITS;

  const split = plot.bottom * 0.6;
  const height = split / Math.max(1, rows.length);
  rows.forEach((counts, row) => {
    const bottom = (row + 1) * height;
    plot.grid({ ticks: [0, capacity / 2], label: () => "" }, bottom - height + 1, bottom + 1);
    plot.text(`viewer ${row + 1}`, 0, bottom - height / 2, "left");
    counts.forEach((count, index) => bar(index, 0, count, paced));
  });

  plot.grid({ ticks: ticks([], 2 * capacity), label: String }, split + 18);
  plot.text("all", 0, plot.y(capacity), "left");
  all.forEach((count, index) => {
    bar(index, 0, count - dropped[index], paced);
    bar(index, count - dropped[index], count, lost);
  });
  plot.line([[-CLOSE_SPAN, capacity], [0, capacity]], colour("text"), [2, 3]);

  const peak = Math.max(0, ...rows.flat());
  show("burst", peak ? `bursts of up to ${peak}` : "none");
}
