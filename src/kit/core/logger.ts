type LogMethod = (fields: object, message: string) => void;

/**
 * A structured logger with pino's argument order: the fields, then the message. Put an error in the
 * field `err` to log its stack. LOG_LEVEL sets the lowest level that is written, and defaults to
 * `info`.
 */
export interface Logger {
  readonly debug: LogMethod;
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
}
