import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { ApiClient } from "../api/client.js";
import type { CallResult } from "../api/types.js";
import { Field, Form } from "../ui/form.js";
import { useAction } from "../ui/requests.js";
import { Problem } from "../ui/states.js";
import { CallDetail } from "./detail.js";

export function TryUrl({ client, onCalled }: { client: ApiClient; onCalled(): void }): JSX.Element {
  const [url, setUrl] = useState("");
  const [result, setResult] = useState<CallResult>();
  const { isBusy, error, run } = useAction();

  async function call(): Promise<void> {
    setResult(undefined);
    const reply = client.json<CallResult>("calls", { method: "POST", body: { url } });
    // A failed call is logged too, so the history is refreshed in both cases.
    setResult(await reply.finally(onCalled));
  }

  return (
    <section class="card try-url" aria-label="Make a call">
      <Form class="inline" isBusy={isBusy} onSubmit={() => run(call)}>
        <Field
          label="Try a URL"
          placeholder="https://example.com/"
          isRequired
          value={url}
          onInput={setUrl}
        />
        <button type="submit" class="primary" aria-disabled={isBusy}>
          {isBusy ? "Fetching…" : "Fetch"}
        </button>
      </Form>
      {error && <Problem error={error} />}
      <div aria-live="polite">{result && <CallDetail call={result} />}</div>
    </section>
  );
}
