// Reports each file's digest and the protocol on the console, which the matrix reads.

const { names, resumes } = JSON.parse(document.getElementById("plan").textContent);
const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

async function check(name) {
  const response = await fetch(name);
  const digest = await crypto.subtle.digest("SHA-256", await response.arrayBuffer());
  console.log(`digest ${name} ${btoa(String.fromCharCode(...new Uint8Array(digest)))}`);
}

try {
  if (resumes) {
    await check(names.shift());
    // Firefox stores a ticket that came without an address token only after three probe timeouts.
    await sleep(2000);
    await fetch("goodbye");
    await sleep(1000);
  }
  await Promise.all(names.map(check));
  console.log(`protocol ${performance.getEntriesByType("navigation")[0].nextHopProtocol}.`);
} catch (error) {
  console.log(`error ${error}`);
}
console.log("the page is done");
