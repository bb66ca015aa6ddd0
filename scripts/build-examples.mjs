// Builds the examples that are on the kit, as `npm run build` does in a project from `twotier new`.
import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const pathOf = (file) => fileURLToPath(new URL(`../${file}`, import.meta.url));

for (const name of process.argv.length > 2 ? process.argv.slice(2) : ["greeter", "orders"]) {
  const options = { cwd: pathOf(`examples/${name}`), stdio: "inherit" };
  execFileSync(process.execPath, [pathOf("dist/cli/main.js"), "generate"], options);
  execFileSync(process.execPath, [pathOf("node_modules/typescript/bin/tsc")], options);
}
