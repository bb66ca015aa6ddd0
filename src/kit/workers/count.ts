import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";

/**
 * Returns the number of cores that this process may use. It respects the container's CPU limit,
 * which Node 20 ignores. A limit of 2.5 is rounded down to 2, since a third worker would get all
 * three throttled.
 */
export function usableCores(root: string = "/"): number {
  const read = (...path: string[]): string => {
    try {
      return readFileSync(join(root, ...path), "utf8");
    } catch {
      return "";
    }
  };
  const limits = [availableParallelism()];
  for (const line of read("proc/self/cgroup").split("\n")) {
    const [, controllers, group] = /^\d+:([^:]*):(\/.*)$/.exec(line) ?? [];
    if (group === undefined || !/^$|(^|,)cpu(,|$)/.test(controllers ?? "")) continue;
    // The limits of parent cgroups apply too. Inside a container, the root is often its own cgroup.
    for (let at = group, isTop = false; !isTop; at = dirname(at)) {
      isTop = at === "/";
      const [quota, period] = controllers
        ? ["quota", "period"].map((name) => read("sys/fs/cgroup/cpu", at, `cpu.cfs_${name}_us`))
        : read("sys/fs/cgroup", at, "cpu.max").split(" ");
      const cores = Number(quota) / Number(period);
      if (cores > 0) limits.push(cores);
    }
  }
  return Math.max(1, Math.floor(Math.min(...limits)));
}
