// stalls.js PAGE SECONDS MANIFEST...: plays live streams at once with hls.js. When all are playing it fetches
// PAGE/playing, and then prints, for each, how long its picture stood still in the next SECONDS, and any fatal error.
import { withPage } from "./browser.js";

const [pageURL, seconds, ...manifests] = process.argv.slice(2);

async function watch({ seconds, manifests }) {
  const pause = () => new Promise((done) => setTimeout(done, 200));
  const viewers = manifests.map((manifest) => {
    const video = Object.assign(document.body.appendChild(document.createElement("video")), { muted: true });
    const viewer = { video, stall: 0, fatal: "" };
    const player = new Hls({ enableWorker: false });
    player.on(Hls.Events.ERROR, (_, e) => e.fatal && (viewer.fatal ||= `${e.details}: ${e.error?.message.split("\n")[0]}`));
    player.loadSource(manifest);
    player.attachMedia(video);
    video.play().catch(() => {});
    return viewer;
  });
  const hasPlayed = ({ video }) => video.played.length > 0 && video.played.end(0) - video.played.start(0) > 1;
  for (const deadline = Date.now() + 30000; !viewers.every(hasPlayed); await pause()) {
    if (Date.now() > deadline) throw new Error(`not all have started: ${viewers.map((v) => v.fatal)}`);
  }
  await fetch("/playing");
  for (let last = Date.now(), end = last + seconds * 1000; last < end; ) {
    const before = viewers.map((v) => v.video.currentTime);
    await pause();
    const now = Date.now();
    viewers.forEach((v, i) => (v.stall += v.video.currentTime === before[i] ? (now - last) / 1000 : 0));
    last = now;
  }
  return viewers.map(({ stall, fatal }) => ({ stall, fatal }));
}

await withPage(async (page) => {
  await page.goto(pageURL);
  await page.addScriptTag({ path: "node_modules/hls.js/dist/hls.min.js" });
  console.log(JSON.stringify(await page.evaluate(watch, { seconds, manifests })));
});
