// Starts the player, and keeps the page up with the server's measurements.

import { getNews, getSetup } from "./api.js";
import { Controls } from "./controls.js";
import { Dashboard } from "./dashboard.js";
import { Player } from "./player.js";
import { element, explain, now, report, show, sleep } from "./util.js";

const PROTOCOLS = new Map([["h3", "HTTP/3"], ["h2", "HTTP/2"], ["http/1.1", "HTTP/1.1"]]);

new PerformanceObserver((list) => {
  const entry = list.getEntries().at(-1);
  if (entry instanceof PerformanceResourceTiming && entry.nextHopProtocol) {
    show("protocol", PROTOCOLS.get(entry.nextHopProtocol) ?? entry.nextHopProtocol);
  }
}).observe({ type: "resource", buffered: true });

/**
 * Asks until the server answers.
 * @template T
 * @param {() => Promise<T>} ask
 */
async function patiently(ask) {
  for (;;) {
    try {
      const answer = await ask();
      report("server");
      return answer;
    } catch {
      report("server", "The demo's server does not answer. Is carousel demo still running?");
      await sleep(1);
    }
  }
}

const setup = await patiently(getSetup);
const player = new Player(element("video", HTMLVideoElement), setup.stream);
const [controls, dashboard] = [new Controls(setup), new Dashboard(setup)];
player.play().catch((error) => report("video", `Cannot play ${setup.stream.name}: ${explain(error)}.`));

for (;;) {
  const askedAt = now();
  const news = await patiently(() => getNews(dashboard.latest, player.session));
  controls.follow(news.settings, askedAt);
  dashboard.update(news, player);
  await sleep(askedAt + 0.25 - now());
  // A page out of sight gets no frames, so it asks for nothing.
  await new Promise(requestAnimationFrame);
}
