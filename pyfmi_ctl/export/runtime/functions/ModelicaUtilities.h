/* What external C may call, with the names of section 12.9.6 of the Modelica specification. */
#ifndef MODELICA_UTILITIES_H
#define MODELICA_UTILITIES_H

#include <stdarg.h>
#include <stddef.h>

/* The standard library's C expects these. */
#define MODELICA_NORETURN
#define MODELICA_NORETURNATTR

void ModelicaMessage(const char *text);
void ModelicaWarning(const char *text);
void ModelicaError(const char *text);
void ModelicaFormatMessage(const char *format, ...);
void ModelicaFormatWarning(const char *format, ...);
void ModelicaFormatError(const char *format, ...);
void ModelicaVFormatMessage(const char *format, va_list arguments);
void ModelicaVFormatWarning(const char *format, va_list arguments);
void ModelicaVFormatError(const char *format, va_list arguments);
char *ModelicaAllocateString(size_t length);
char *ModelicaAllocateStringWithErrorReturn(size_t length);
char *ModelicaDuplicateString(const char *text);
char *ModelicaDuplicateStringWithErrorReturn(const char *text);

#endif
