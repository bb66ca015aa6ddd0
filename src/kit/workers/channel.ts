import type { Count } from "../core/minute-counter.js";
import type { MetricSnapshot } from "./workers.js";

/** The calls that a worker can make to the parent. */
export interface ParentCalls {
  takeTokens(throttle: number, perSecond: number, keys: string[]): boolean[];
  countInMinute(keys: string[]): Promise<Count[]>;
  gatherMetrics(): Promise<MetricSnapshot[]>;
  allStarted(): Promise<void>;
  /** Reports why the worker failed to start. */
  failed(report: string): void;
}

/** The calls that the parent can make to a worker. */
export interface WorkerCalls {
  metrics(): Promise<MetricSnapshot>;
}

/** Either end of the pipe between a parent and a worker. */
interface Pipe {
  send?(message: object, callback: (error: Error | null) => void): unknown;
  on(event: "message", listener: (message: Partial<Message> | null) => void): unknown;
}

/**
 * A call has a `name`, and its reply has none. `twotierCall` is the call's id, and also tells these
 * messages from a service's own.
 */
interface Message {
  readonly twotierCall: number;
  readonly name?: string;
  readonly args?: unknown[];
  readonly result?: unknown;
  readonly error?: string;
}

type Calls<Own> = { [Name in keyof Own]: (...args: never[]) => unknown };

export type Ask<Other extends Calls<Other>> = <Name extends keyof Other & string>(
  name: Name,
  ...args: Parameters<Other[Name]>
) => Promise<Awaited<ReturnType<Other[Name]>>>;

/**
 * Serves the other process's calls with the methods of `own`, and returns a function that calls the
 * other process. A call to a process that has exited never settles.
 */
export function openChannel<Other extends Calls<Other>>(pipe: Pipe, own: object): Ask<Other> {
  const waiting = new Map<number, (answer: Partial<Message>) => void>();
  let lastId = 0;
  const send = (message: Message): void => void pipe.send?.(message, () => {});

  pipe.on("message", async (message) => {
    const { twotierCall, name, args = [] } = message ?? {};
    if (message === null || twotierCall === undefined) return;
    if (name === undefined) {
      waiting.get(twotierCall)?.(message);
      waiting.delete(twotierCall);
      return;
    }
    try {
      const answer = (own as Record<string, (...args: unknown[]) => unknown>)[name];
      send({ twotierCall, result: await answer?.(...args) });
    } catch (error) {
      send({ twotierCall, error: String(error) });
    }
  });

  return (name, ...args) =>
    new Promise((resolve, reject) => {
      waiting.set(++lastId, ({ result, error }) =>
        error === undefined ? resolve(result as never) : reject(new Error(error)),
      );
      send({ twotierCall: lastId, name, args });
    });
}
