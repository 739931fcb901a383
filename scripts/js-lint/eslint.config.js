import js from "@eslint/js";
import globals from "globals";

const page = ["src/server/page/*.js"];
const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML"];

export default [
  js.configs.recommended,
  { ignores: page, languageOptions: { globals: globals.nodeBuiltin } },
  {
    files: page,
    languageOptions: { globals: globals.browser },
    rules: {
      "no-restricted-properties": [
        "error",
        ...markup.map((property) => ({ property, message: "Insert claims as text." })),
      ],
    },
  },
];
