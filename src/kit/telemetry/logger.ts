import pino from "pino";

const REQUEST_LINE_END = '"msg":"request"}\n';
// Up to this size, a write to a pipe is not mixed with those of other processes.
const ATOMIC_WRITE_BYTES = 4096;

export interface LoggerOptions {
  readonly level: string;
  /** 1 for standard output, 2 for standard error. */
  readonly fd: 1 | 2;
}

/** JSON lines, or readable ones on a terminal. Writes are synchronous. */
export async function createLogger({ level, fd }: LoggerOptions): Promise<pino.Logger> {
  const onTerminal = (fd === 1 ? process.stdout : process.stderr).isTTY;
  const destination = onTerminal
    ? (await import("pino-pretty")).build({
        destination: fd,
        sync: true,
        singleLine: true,
        ignore: "pid,hostname",
      })
    : joinRequestLines(pino.destination({ dest: fd, sync: true }));
  return pino({ level, formatters: { level: (label) => ({ level: label }) } }, destination);
}

/**
 * Buffers the lines of ordinary requests, and writes them together at the end of the event-loop
 * turn or at exit. Any other line is written at once, after the buffered ones.
 */
export function joinRequestLines(destination: pino.DestinationStream): pino.DestinationStream {
  let waiting = "";
  let bytes = 0;
  function flush(): void {
    if (bytes > 0) destination.write(waiting);
    waiting = "";
    bytes = 0;
  }
  process.on("exit", flush);

  return {
    write(line) {
      const size = Buffer.byteLength(line);
      if (bytes + size > ATOMIC_WRITE_BYTES) flush();
      waiting += line;
      bytes += size;
      if (!line.endsWith(REQUEST_LINE_END)) flush();
      else if (bytes === size) setImmediate(flush);
    },
  };
}
