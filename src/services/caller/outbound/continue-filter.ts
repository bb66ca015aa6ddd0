const STATUS_AT = "HTTP/1.1 ".length;
const [ZERO, ONE, TWO, CR, LF] = Buffer.from("012\r\n");

/**
 * undici drops the connection on a `100 Continue` that it did not ask for, but skips any other
 * interim response. This turns 100 into 102 in the bytes as they arrive. It stops looking at the
 * first digit of a final status, so an ordinary response costs ten steps.
 */
export class ContinueFilter {
  /** Whether any byte has arrived since the request was sent. */
  sawBytes: boolean = false;
  #watching: boolean = false;
  #position: number = 0;
  #lineLength: number = 0;
  #previous: number = 0;

  expectResponse(): void {
    this.sawBytes = false;
    this.#watching = true;
    this.#position = 0;
    this.#lineLength = 0;
  }

  inspect(chunk: Buffer): void {
    this.sawBytes = true;
    for (let index = 0; this.#watching && index < chunk.length; index++) {
      const byte = chunk[index] as number;
      const position = this.#position++;
      if (position === STATUS_AT) this.#watching = byte === ONE;
      if (position === STATUS_AT + 2 && this.#previous === ZERO && byte === ZERO) {
        chunk[index] = TWO as number;
      }
      this.#previous = byte;
      if (byte === LF) {
        // An empty line ends the interim response, and another status line follows.
        if (this.#lineLength === 0) this.#position = 0;
        this.#lineLength = 0;
      } else if (byte !== CR) {
        this.#lineLength += 1;
      }
    }
  }
}
