// Small things that the other modules share.

/** The page's clock, in seconds. */
export const now = () => performance.now() / 1000;

/** @type {(seconds: number) => Promise<void>} */
export const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @param {unknown} error */
export const explain = (error) => (error instanceof Error ? error.message : String(error));

/** @param {number} kbit */
export function formatRate(kbit) {
  if (kbit >= 1e6) return `${(kbit / 1e6).toFixed(1)} Gbit/s`;
  if (kbit >= 1e3) return `${(kbit / 1e3).toFixed(kbit < 1e5 ? 1 : 0)} Mbit/s`;
  return `${Math.round(kbit)} kbit/s`;
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 */
export function element(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page lacks #${id}`);
  return found;
}

/**
 * The only way that words get onto the page, so none is ever read as markup.
 * @type {(id: string, text: string) => void}
 */
export function show(id, text) {
  const target = element(id, HTMLElement);
  if (target.textContent !== text) target.textContent = text;
}

/** @type {Map<string, string>} */
const problems = new Map();

/**
 * Shows what is wrong with one part of the page, or with no text that it works again.
 * @type {(part: string, text?: string) => void}
 */
export function report(part, text) {
  if (text) problems.set(part, text);
  else problems.delete(part);
  show("problem", [...problems.values()].join(" "));
  element("problem", HTMLElement).hidden = problems.size === 0;
}
