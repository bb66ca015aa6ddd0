import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test, vi } from "vitest";
import { usableCores } from "../../../src/kit/workers/count.js";
import { testFolder } from "../../local/stack.js";

vi.mock("node:os", async (original) => ({ ...(await original()), availableParallelism: () => 16 }));

test.each([
  ["no cgroup", "", {}, 16],
  ["no limit", "0::/\n", { "cpu.max": "max 100000\n" }, 16],
  ["a limit", "0::/\n", { "cpu.max": "250000 100000\n" }, 2],
  ["less than a core", "0::/\n", { "cpu.max": "25000 100000\n" }, 1],
  ["more than the machine", "0::/\n", { "cpu.max": "6400000 100000\n" }, 16],
  [
    "a limit further up",
    "0::/a/b\n",
    { "a/b/cpu.max": "max 100000\n", "a/cpu.max": "300000 100000\n" },
    3,
  ],
  [
    "cgroup 1, whose path is the host's",
    "5:cpuset:/x\n4:cpu,cpuacct:/docker/abc\n",
    { "cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n" },
    4,
  ],
  [
    "cgroup 1 with no limit",
    "4:cpu:/\n",
    { "cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n" },
    16,
  ],
])("on 16 cores with %s", (_name, groups, limits, cores) => {
  const root = testFolder();
  const files = Object.entries(limits).map(([path, text]) => [`sys/fs/cgroup/${path}`, text]);
  for (const [path, text] of [["proc/self/cgroup", groups], ...files]) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  expect(usableCores(root)).toBe(cores);
});
