import type { Count } from "../core/minute-counter.js";
import type { MetricSnapshot } from "./workers.js";

/** What a worker may ask of the parent. */
export interface ParentCalls {
  takeTokens(throttle: number, perSecond: number, keys: string[]): boolean[];
  countInMinute(keys: string[]): Promise<Count[]>;
  gatherMetrics(): Promise<MetricSnapshot[]>;
  allStarted(): Promise<void>;
  /** The worker's start has failed, for this reason. */
  failed(report: string): void;
}

/** What the parent may ask of a worker. */
export interface WorkerCalls {
  metrics(): Promise<MetricSnapshot>;
}

/** Either end of the pipe between a parent and a worker. */
interface Pipe {
  send?(message: object, callback: (error: Error | null) => void): unknown;
  on(event: "message", listener: (message: Partial<Message> | null) => void): unknown;
}

/** A call has a `name`, and its answer has none. The id's key sets both apart from a service's own messages. */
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

/** Answers the other end's calls, and gives the function that makes ours. A dead end never answers. */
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
