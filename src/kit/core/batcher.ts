import type { Context } from "@opentelemetry/api";
import { collectTraces, runInTraces } from "./joined-traces.js";

export interface BatcherOptions<Input, Output> {
  /**
   * Returns one result for each input, in the same order. If it throws, every call of the batch
   * fails. To fail only one call, return a rejected promise in its place.
   */
  readonly run: (inputs: Input[]) => Promise<(Output | Promise<Output>)[]>;
  /** A batch that reaches this many inputs is sent at once. */
  readonly maxSize: number;
}

interface Waiter<Output> {
  resolve(output: Output | Promise<Output>): void;
  reject(error: unknown): void;
}

/**
 * Returns a function whose calls in one event-loop turn are collected and passed to `run` together,
 * so that many requests can share one SQL statement or RPC.
 *
 * It adds no delay and caches nothing. A call never joins a batch that has already been sent, so a
 * read that starts after a write sees that write.
 * The spans that `run` makes appear in the trace of each call.
 */
export function createBatcher<Input, Output>(
  options: BatcherOptions<Input, Output>,
): (input: Input) => Promise<Output> {
  const { run, maxSize } = options;
  let inputs: Input[] = [];
  let waiters: Waiter<Output>[] = [];
  let traces: Context[] = [];

  function flush(): void {
    if (inputs.length === 0) return;
    const [batch, waiting, traced] = [inputs, waiters, traces];
    inputs = [];
    waiters = [];
    traces = [];
    runInTraces(traced, async () => run(batch))
      .then((outputs) => {
        for (const [index, waiter] of waiting.entries()) waiter.resolve(outputs[index] as Output);
      })
      .catch((error) => {
        for (const waiter of waiting) waiter.reject(error);
      });
  }

  return (input) =>
    new Promise((resolve, reject) => {
      collectTraces(traces);
      waiters.push({ resolve, reject });
      const size = inputs.push(input);
      if (size === maxSize) flush();
      else if (size === 1) setImmediate(flush);
    });
}
