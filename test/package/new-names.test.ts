import { expect, test } from "vitest";
import { run } from "../support/commands.js";
import { newProject } from "./projects.js";

// Version 0.2 took these names, before the template had fields and options that use them.
test.each(["etags", "request-id", "buf"])(
  "a project named %s passes its own tests",
  async (name) => {
    const { stdout } = await run("npm", ["test"], { cwd: newProject(name) });
    expect(stdout).toMatch(/Tests.*\d passed/);
  },
);
