// `ruff check` and `ruff format --check`, as node ruff.js SETTINGS FILE... With RUFF_FORMAT=1 it rewrites the files.
const fs = require("node:fs");
const { Workspace, PositionEncoding } = require("@astral-sh/ruff-wasm-nodejs");

const [settings, ...files] = process.argv.slice(2);
const ruff = new Workspace(JSON.parse(settings), PositionEncoding.Utf32);
for (const file of files) {
  if (process.env.RUFF_FORMAT) fs.writeFileSync(file, ruff.format(fs.readFileSync(file, "utf8")));
  const text = fs.readFileSync(file, "utf8");
  const faults = ruff.check(text).map((d) => `${file}:${d.start_location.row}: ${d.code} ${d.message}`);
  if (ruff.format(text) !== text) faults.push(`${file}: ruff format would change it`);
  for (const fault of faults) console.error(fault);
  if (faults.length > 0) process.exitCode = 1;
}
