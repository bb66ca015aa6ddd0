type LogMethod = (fields: object, message: string) => void;

/** The part of pino that the code uses. An error goes in the field `err`. */
export interface Logger {
  readonly debug: LogMethod;
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
}
