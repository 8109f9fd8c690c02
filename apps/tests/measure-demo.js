// Compares the demo's viewers with pacing on and off: node measure-demo.js [VIEWERS] [SECONDS]
// CAROUSEL_BIN names the binary.

import { news, observe, put, start, until } from "./browser/support.js";

const [viewers = 50, seconds = 30] = process.argv.slice(2).map(Number);
const results = {};
for (const pacing of [true, false]) {
  const server = await start({ after: (stop) => process.on("exit", stop) }, "demo", "--viewers=0");
  await put(server, { pacing, viewers });
  await until("all are watching", async () => (await news(server)).samples.at(-1)?.viewers === viewers);
  // Until every buffer is full.
  await observe(server, 5);
  const result = await observe(server, seconds);
  const { stalls } = (await news(server)).samples.at(-1).experience;
  results[pacing ? "paced" : "unpaced"] = { ...result, "lost %": (100 * result.lost) / result.sent, "stalls from the start": stalls };
  await server.stop();
}
console.table(results);
