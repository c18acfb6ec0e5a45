// Runs the http-cache-tests suite. "server PORT" starts its origin on loopback, and
// "client URL" prints each test's kind and whether it and those it depends on pass.
import http from "node:http";

const [role, argument] = process.argv.slice(2);
const suite = (path) => import(`http-cache-tests/${path}.mjs`);

if (role === "server") {
  // The suite's own server listens on every address, so only its handlers are used.
  const handlers = {};
  for (const name of ["config", "test", "state"]) handlers[name] = (await suite(`server/handle-${name}`)).default;
  http
    .createServer((request, response) => {
      const [, name, ...rest] = new URL(request.url, "http://localhost").pathname.split("/");
      if (Object.hasOwn(handlers, name)) handlers[name](rest, request, response);
      else response.writeHead(404).end();
    })
    .listen(Number(argument), "127.0.0.1");
} else {
  const { runTests, getResults } = await suite("client/runner");
  const groups = (await suite("tests/index")).default;
  await runTests(groups, (await import("node-fetch")).default, false, argument);
  const results = getResults();
  const tests = new Map(groups.flatMap((group) => group.tests).map((test) => [test.id, test]));
  const passes = (id) => results[id] === true && (tests.get(id).depends_on ?? []).every(passes);
  const outcome = ({ id, kind = "required" }) => ({ id, kind, passes: passes(id), why: String(results[id]) });
  console.log(JSON.stringify([...tests.values()].filter((test) => test.id in results).map(outcome)));
}
