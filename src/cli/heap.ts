import { executionAsyncResource } from "node:async_hooks";
import { setFlagsFromString } from "node:v8";

/**
 * Tunes V8's garbage collector for a service, whose live heap is small and whose requests are short-lived.
 * These are set here because NODE_OPTIONS refuses them, and V8 reads them at each collection.
 */
export function tuneHeap(): void {
  // By default garbage may grow the heap fourfold before a full collection.
  setFlagsFromString("--heap-growing-percent=50");
  // After one busy moment V8 may decide that requests are long-lived, and allocate them in old space.
  setFlagsFromString("--no-allocation-site-pretenuring");
  // So few objects survive a scavenge that waking helper threads costs more than they save.
  setFlagsFromString("--no-parallel-scavenge");
  keepTickShape();
}

const kept: object[] = [];

/**
 * Keeps one of `process.nextTick`'s records alive. A full collection that finds none discards their
 * hidden class. Every later tick then takes four times as long, which adds up to a tenth of an RPC's
 * time.
 */
function keepTickShape(): void {
  process.nextTick(() => kept.push(executionAsyncResource()));
}
