const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { files: [".ci/*.js"], languageOptions: { sourceType: "commonjs" } },
  {
    files: ["services/**/*.js"],
    languageOptions: { globals: globals.browser },
    // Users' text must never become markup.
    rules: {
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property })),
      ],
    },
  },
];
