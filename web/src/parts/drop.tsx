import type { JSX } from "preact";
import { useEffect, useId, useRef, useState } from "preact/hooks";
import { Problem } from "./basics.tsx";

/** A file field that also takes a file dropped anywhere on the page. */
export function FileDrop({
  label,
  name,
  hint,
}: Record<"label" | "name" | "hint", string>): JSX.Element {
  const id = useId();
  const input = useRef<HTMLInputElement>(null);
  const [over, setOver] = useState(false);
  const [refusal, setRefusal] = useState<string>();
  useEffect(() => {
    const mounted = new AbortController();
    const listen = (type: "dragover" | "dragleave" | "drop"): void =>
      addEventListener(
        type,
        (event) => {
          if (!event.dataTransfer?.types.includes("Files") || !input.current) return;
          event.preventDefault();
          setOver(type === "dragover");
          if (type !== "drop") return;
          const { files } = event.dataTransfer;
          setRefusal(
            files.length > 1
              ? `You dropped ${files.length} files, and none was taken. Drop one at a time.`
              : undefined,
          );
          input.current.files = files.length > 1 ? new DataTransfer().files : files;
          input.current.focus();
        },
        { signal: mounted.signal },
      );
    for (const type of ["dragover", "dragleave", "drop"] as const) listen(type);
    return () => mounted.abort();
  }, []);
  return (
    <div class={over ? "field drop over" : "field drop"}>
      <label for={id}>{label}</label>
      <input
        ref={input}
        id={id}
        name={name}
        type="file"
        required
        onChange={() => setRefusal(undefined)}
        aria-describedby={`${id}-hint`}
      />
      <small id={`${id}-hint`}>{hint}</small>
      <Problem text={refusal} />
    </div>
  );
}
