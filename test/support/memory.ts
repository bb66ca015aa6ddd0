import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
export const collectGarbage: () => void = runInNewContext("gc");

/**
 * Runs `work`, and returns how far the process's resident memory rose meanwhile, in MiB.
 * Subtracting two values of `maxRSS` would not do: it is a high-water mark, so it stays the same
 * when an earlier test has used more.
 */
export async function memoryGrowthDuring(work: () => Promise<unknown>) {
  // The first collection only starts to free buffers. The second waits until that is done.
  collectGarbage();
  collectGarbage();
  const before = process.memoryUsage.rss();
  const markBefore = process.resourceUsage().maxRSS;
  let peak = before;
  const sample = () => {
    peak = Math.max(peak, process.memoryUsage.rss());
  };
  const timer = setInterval(sample, 2);
  await work().finally(() => clearInterval(timer));
  sample();
  // A new high-water mark also shows a peak that fell between two samples.
  const mark = process.resourceUsage().maxRSS;
  if (mark > markBefore) peak = Math.max(peak, mark * 1024);
  return (peak - before) / 2 ** 20;
}
