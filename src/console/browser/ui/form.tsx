import type { ComponentChildren, JSX } from "preact";
import { useEffect, useId, useLayoutEffect, useRef, useState } from "preact/hooks";

const TYPING_PAUSE_MS = 350;
const LITERAL_TEXT = { autocomplete: "off", autocapitalize: "off", spellcheck: false } as const;

interface FormProps {
  readonly class: string;
  readonly isBusy: boolean;
  readonly children: ComponentChildren;
  onSubmit(): void;
}

/**
 * A busy form ignores submits. Its buttons stay enabled, because a disabled button loses the focus.
 */
export function Form({ isBusy, onSubmit, ...rest }: FormProps): JSX.Element {
  const submit = (event: Event): void => {
    event.preventDefault();
    if (!isBusy) onSubmit();
  };
  return <form {...rest} onSubmit={submit} />;
}

interface FieldProps {
  readonly label: string;
  readonly value: string;
  readonly placeholder?: string;
  readonly problem?: string;
  readonly isRequired?: boolean;
  readonly isSecret?: boolean;
  /** It takes the focus when it appears. */
  readonly isFirst?: boolean;
  onInput(value: string): void;
}

export function Field(props: FieldProps): JSX.Element {
  const { label, problem, isFirst } = props;
  const id = useId();
  const input = useRef<HTMLInputElement>(null);
  useLayoutEffect(() => {
    if (isFirst) input.current?.focus();
  }, [isFirst]);
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <input
        {...LITERAL_TEXT}
        {...(props.isSecret ? { type: "password" } : { type: "text" })}
        id={id}
        ref={input}
        dir="auto"
        value={props.value}
        placeholder={props.placeholder}
        required={props.isRequired}
        aria-invalid={problem !== undefined}
        aria-describedby={problem && `${id}-problem`}
        onInput={(event) => props.onInput(event.currentTarget.value)}
      />
      {problem && (
        <small id={`${id}-problem`} class="bad" role="alert">
          {label} {problem}.
        </small>
      )}
    </div>
  );
}

interface FilterProps {
  readonly label: string;
  readonly value: string;
  onChange(value: string): void;
}

/**
 * A debounced search box. It reports its text when the typing pauses, to stay within the rate
 * limit.
 */
export function Filter({ label, value, onChange }: FilterProps): JSX.Element {
  const [text, setText] = useState(value);
  const report = useRef(onChange);
  report.current = onChange;
  useEffect(() => setText((typed) => (typed.trim() === value ? typed : value)), [value]);
  useEffect(() => {
    if (text.trim() === value) return undefined;
    const timer = setTimeout(() => report.current(text.trim()), TYPING_PAUSE_MS);
    return () => clearTimeout(timer);
  }, [text, value]);
  return (
    <input
      {...LITERAL_TEXT}
      type="search"
      aria-label={label}
      placeholder={label}
      value={text}
      onInput={(event) => setText(event.currentTarget.value)}
    />
  );
}

interface ChoiceProps extends FilterProps {
  readonly options: readonly { readonly value: string; readonly label: string }[];
}

export function Choice({ label, value, options, onChange }: ChoiceProps): JSX.Element {
  return (
    <fieldset class="choice" aria-label={label}>
      {options.map((option) => (
        <button
          key={option.value}
          type="button"
          class="option"
          aria-pressed={option.value === value}
          onClick={() => onChange(option.value)}
        >
          {option.label}
        </button>
      ))}
    </fieldset>
  );
}
