import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { ApiError } from "./api/errors.js";
import { Brand } from "./ui/brand.js";
import { Field, Form } from "./ui/form.js";
import { Problem } from "./ui/states.js";

interface SignInProps {
  readonly error: ApiError | undefined;
  readonly isBusy: boolean;
  onSubmit(key: string): void;
}

export function SignIn({ error, isBusy, onSubmit }: SignInProps): JSX.Element {
  const [key, setKey] = useState("");
  return (
    <Form class="card stack" isBusy={isBusy} onSubmit={() => onSubmit(key)}>
      <Brand />
      <h1>Open the console</h1>
      <Field label="API key or token" isSecret isRequired isFirst value={key} onInput={setKey} />
      {error && <Problem error={error} />}
      <button type="submit" class="primary" aria-disabled={isBusy}>
        {isBusy ? "Checking…" : "Sign in"}
      </button>
      <p class="muted">
        <code>twotier up</code> names the file that holds its key, and{" "}
        <code>twotier keys create</code> makes another. The key stays in this tab until you close
        it.
      </p>
    </Form>
  );
}
