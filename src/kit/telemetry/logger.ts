import pino from "pino";

export interface LoggerOptions {
  readonly level: string;
  /** 1 for standard output, 2 for standard error. */
  readonly fd: 1 | 2;
}

/** JSON lines, or readable ones on a terminal. Writes are synchronous, so a crash loses no line. */
export async function createLogger({ level, fd }: LoggerOptions): Promise<pino.Logger> {
  const onTerminal = (fd === 1 ? process.stdout : process.stderr).isTTY;
  const destination = onTerminal
    ? (await import("pino-pretty")).build({
        destination: fd,
        sync: true,
        singleLine: true,
        ignore: "pid,hostname",
      })
    : pino.destination({ dest: fd, sync: true });
  return pino({ level, formatters: { level: (label) => ({ level: label }) } }, destination);
}
