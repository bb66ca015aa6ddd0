export interface BatcherOptions<Input, Output> {
  /** Gives one result for each input, in order. A result that is a promise may fail alone. */
  readonly run: (inputs: Input[]) => Promise<(Output | Promise<Output>)[]>;
  readonly maxSize: number;
  /** True while the current request must not share its work, such as when it is being traced. */
  readonly skipBatching?: () => boolean;
}

interface Waiter<Output> {
  resolve(output: Output | Promise<Output>): void;
  reject(error: unknown): void;
}

/**
 * Joins the calls of one event-loop turn. It waits on no timer and keeps no result, and a call never
 * joins a batch that has been sent, so a read that starts after a write sees that write.
 */
export function createBatcher<Input, Output>(
  options: BatcherOptions<Input, Output>,
): (input: Input) => Promise<Output> {
  const { run, maxSize, skipBatching } = options;
  let inputs: Input[] = [];
  let waiters: Waiter<Output>[] = [];

  function flush(): void {
    if (inputs.length === 0) return;
    const [batch, waiting] = [inputs, waiters];
    inputs = [];
    waiters = [];
    run(batch).then(
      (outputs) => {
        for (const [index, waiter] of waiting.entries()) waiter.resolve(outputs[index] as Output);
      },
      (error) => {
        for (const waiter of waiting) waiter.reject(error);
      },
    );
  }

  return (input) => {
    if (skipBatching?.()) return run([input]).then(([output]) => output as Output);
    return new Promise((resolve, reject) => {
      waiters.push({ resolve, reject });
      const size = inputs.push(input);
      if (size === maxSize) flush();
      else if (size === 1) setImmediate(flush);
    });
  };
}
