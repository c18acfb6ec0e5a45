// Opens Chromium for the browser tests. It contacts nothing but the pages it is sent to.
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

export async function withPage(work) {
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  try {
    await work(await browser.newPage({ ignoreHTTPSErrors: true, viewport: { width: 1200, height: 900 } }));
  } finally {
    await browser.close();
  }
}
