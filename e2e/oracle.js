// Prints the segments of each manifest named on the command line, as video.js's
// parsers read them: {path: ["url offset length", ...]}, or null if they cannot.
// A live MPD is read `elapsed` milliseconds after it became available.
import { readFileSync } from "node:fs";
import m3u8 from "m3u8-parser";
import mpd from "mpd-parser";

const [base, elapsed, ...paths] = process.argv.slice(2);
const line = (url, range) => `${new URL(url, base)} ${range?.offset ?? 0} ${range?.length ?? 0}`;

function hls(text) {
  const parser = new m3u8.Parser({ uri: base });
  parser.push(text);
  parser.end();
  const { segments = [], playlists = [] } = parser.manifest;
  return [...playlists, ...segments].map((s) => line(s.uri, s.byterange));
}

function dash(text) {
  const start = /availabilityStartTime="([^"]+)"/.exec(text)?.[1] ?? "1970-01-01T00:00:00";
  const NOW = Date.parse(/[Z+]/.test(start) ? start : start + "Z") + Number(elapsed);
  const manifest = mpd.parse(text, { manifestUri: base, NOW, clientOffset: 0 });
  const others = Object.values(manifest.mediaGroups).flatMap(Object.values).flatMap(Object.values);
  return [...manifest.playlists, ...others.flatMap((group) => group.playlists ?? [])].flatMap((p) =>
    p.sidx ? [line(p.sidx.resolvedUri)] : p.segments.map((s) => line(s.resolvedUri, s.byterange)),
  );
}

const readings = {};
for (const path of paths) {
  const text = readFileSync(path, "utf8").replace(/^\uFEFF/, "");
  try {
    readings[path] = path.endsWith(".mpd") ? dash(text) : hls(text);
  } catch {
    readings[path] = null;
  }
}
console.log(JSON.stringify(readings));
