// The switch and the sliders. The server holds their values, so all open pages agree.

/** @import { Settings, Setup } from "./api.js" */
import { putSettings } from "./api.js";
import { element, explain, formatRate, now, report, show } from "./util.js";

export class Controls {
  #pacing = element("pacing", HTMLInputElement);
  #rate = element("rate", HTMLInputElement);
  #viewers = element("viewers", HTMLInputElement);
  /** The rate at each of the slider's steps. */
  #rates;
  #settings;
  /** @type {Partial<Settings> | null} */
  #unsent = null;
  /** When the server had the user's last change. */
  #settledAt = 0;

  /** @param {Setup} setup */
  constructor({ stream: { variants }, settings, maxViewers }) {
    this.#settings = settings;
    this.#rates = steps(2 * variants[0].kbit, 12 * variants[variants.length - 1].kbit);
    this.#rate.max = String(this.#rates.length - 1);
    this.#viewers.max = String(maxViewers);
    this.#pacing.oninput = () => this.#change({ pacing: this.#pacing.checked });
    this.#rate.oninput = () => this.#change({ kbit: this.#rates[this.#rate.valueAsNumber] });
    this.#viewers.oninput = () => this.#change({ viewers: this.#viewers.valueAsNumber });
    this.#pacing.disabled = this.#viewers.disabled = false;
    element("controls", HTMLFormElement).onsubmit = (event) => event.preventDefault();
    this.#draw();
  }

  /**
   * Shows the server's settings, unless the user has changed one since they were asked for.
   * @type {(settings: Settings, askedAt: number) => void}
   */
  follow(settings, askedAt) {
    if (askedAt < this.#settledAt) return;
    this.#settings = settings;
    this.#draw();
  }

  /**
   * Sends one change at a time, so that they cannot overtake each other.
   * @param {Partial<Settings>} change
   */
  async #change(change) {
    this.#settings = { ...this.#settings, ...change };
    this.#unsent = { ...this.#unsent, ...change };
    this.#draw();
    if (this.#settledAt === Infinity) return;
    this.#settledAt = Infinity;
    while (this.#unsent) {
      const sending = putSettings(this.#unsent);
      this.#unsent = null;
      await sending.then(
        () => report("controls"),
        (error) => report("controls", `The change was not made: ${explain(error)}`),
      );
    }
    this.#settledAt = now();
  }

  #draw() {
    const { pacing, kbit, viewers } = this.#settings;
    const distances = this.#rates.map((rate) => Math.abs(Math.log(rate / kbit)));
    this.#pacing.checked = pacing;
    this.#rate.disabled = !pacing;
    this.#rate.valueAsNumber = distances.indexOf(Math.min(...distances));
    this.#rate.setAttribute("aria-valuetext", formatRate(kbit));
    this.#viewers.valueAsNumber = viewers;
    show("rate-value", formatRate(kbit));
    show("viewers-value", String(viewers));
    show("pacing-note", pacing
      ? "On: each connection is held to the rate, or less if its player asks"
      : "Off: only congestion control holds a connection back");
  }
}

/**
 * Round rates, about evenly spaced in their logarithm, that the server accepts.
 * @type {(low: number, high: number) => number[]}
 */
function steps(low, high) {
  const digits = [1, 1.2, 1.5, 2, 2.5, 3, 3.6, 4, 5, 6, 8];
  const all = [1e2, 1e3, 1e4, 1e5, 1e6].flatMap((unit) => digits.map((it) => Math.round(it * unit)));
  return all.filter((kbit) => kbit >= Math.min(low, 1e6) && kbit <= Math.max(high, 1e3));
}
