# The paper's ALM: the safeguarded method on the Kullback-Leibler form.
base: almr
constraints: {form: kl}
